"""Says which subscription a notifUri belongs to, and whether it is still the current one."""

import re
from collections.abc import Mapping
from dataclasses import replace
from urllib.parse import unquote

from bridge.config.settings import Settings
from bridge.events.dialects import DIALECTS
from bridge.events.source import Source
from bridge.events.tokens import Tokens
from bridge.services import APIS
from bridge.subscriptions.planning.evidence import Evidence
from bridge.subscriptions.planning.state import Entry

_MAX_REMEMBERED = 200_000
# The token is what counts. A proxy in front may keep, strip or garble the path of public_url.
_PATH = re.compile(r"(?:^|/)notify/+(?P<name>[^/]+)/+(?P<token>[^/]+)/*$").search
_LONGEST_PATH = 4096


class Routes:
    def __init__(
        self, settings: Settings, tokens: Tokens, entries: Mapping[str, Entry], evidence: Evidence
    ) -> None:
        self._tokens = tokens
        self._entries = entries
        self._evidence = evidence
        self.configure(settings)

    def configure(self, settings: Settings) -> None:
        self._producers = settings.producers
        self._opened: dict[bytes, Source] = {}  # only valid targets get here

    def find(self, target: bytes) -> Source | None:
        """By a request's path and query."""
        source = self._opened.get(target) or self._open(target)
        if source is None:
            return None
        entry, delivering = self._entries.get(source.slot), self._evidence.generation(source.slot)
        if entry:
            return source if entry.admits(source.generation, delivering) else None
        return None if 0 < source.generation < delivering else source

    def find_retired(self, target: bytes) -> Source | None:
        """For a target that `find` has just refused: the subscription that it once stood for, if any."""
        return self._opened.get(target)

    def _open(self, target: bytes) -> Source | None:
        path = unquote(target.partition(b"?")[0][-_LONGEST_PATH:].decode("latin-1"))
        source = self._tokens.open_notif(match["name"], match["token"]) if (match := _PATH(path)) else None
        if source is None or source.service not in APIS:
            return None
        # The token's settings serve a replica that does not know the producer yet. Ours are fresher.
        if producer := self._producers.get(source.producer):
            source = replace(source, dialect=producer.dialect, strict=producer.validation == "strict")
            if source.generation == 0 and producer.api_root:
                source = replace(source, root=producer.api_root, http=producer.http)
        if source.dialect not in DIALECTS:
            source = replace(source, dialect="standard")
        if len(self._opened) >= _MAX_REMEMBERED:
            self._opened.clear()
        self._opened[target] = source
        return source
