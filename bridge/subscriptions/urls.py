"""Which of our active subscriptions has each URL.

A producer that restarts may give a new subscription the URL of an old one. Deleting the old one would then
delete the new one.
"""

from collections.abc import Mapping

from bridge.events.tokens import Tokens
from bridge.subscriptions.planning.state import Entry, Phase, Resource


class Urls:
    def __init__(self, tokens: Tokens, entries: Mapping[str, Entry]) -> None:
        self._tokens = tokens
        self._entries = entries
        self._urls: dict[str, str] = {}  # by slot
        self._slots: dict[str, tuple[str, ...]] = {}  # by URL

    def update(self, slot: str) -> tuple[str, ...]:
        """Call this when an entry has changed. Gives the slots that have its URL."""
        if before := self._urls.pop(slot, None):
            others = tuple(other for other in self._slots.pop(before) if other != slot)
            self._slots |= {before: others} if others else {}
        entry = self._entries.get(slot)
        if (
            entry
            and entry.phase is Phase.ACTIVE
            and (resource := Resource.open(self._tokens, entry.resource))
        ):
            self._urls[slot] = resource.url
            self._slots[resource.url] = (*self._slots.get(resource.url, ()), slot)
        return self._slots.get(self._urls.get(slot, ""), ())

    def in_use(self, url: str) -> bool:
        return url in self._slots

    def is_reused(self, entry: Entry) -> bool:
        """Whether a later subscription of ours has the same URL."""
        others = (self._entries.get(slot) for slot in self._slots.get(self._urls.get(entry.slot, ""), ()))
        return any(other and other.generation > entry.generation for other in others)
