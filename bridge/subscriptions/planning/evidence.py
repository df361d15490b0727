"""What notifications prove: that a subscription exists, that it still delivers, and how much it has."""

import secrets
from dataclasses import dataclass

from bridge.events.source import Source
from bridge.subscriptions.planning.state import Heard

_MAX_COUNTERS = 50
_NOTHING = Heard(at=0)


@dataclass(slots=True)
class _Own:
    at: float = 0
    generation: int = 0
    reports: int = 0


class Evidence:
    """This replica's own, and what all replicas have shared through the state topic."""

    def __init__(self) -> None:
        self.own: dict[str, _Own] = {}  # by slot
        self.shared: dict[str, Heard] = {}
        self._process = secrets.token_hex(4)

    def note(self, source: Source, events: int, at: float) -> None:
        own = self.own.get(source.slot) or self.own.setdefault(source.slot, _Own())
        own.at = at
        if source.generation > own.generation:
            own.generation, own.reports = source.generation, 0
        if source.generation == own.generation:
            own.reports += events

    def take(self, slot: str, heard: Heard) -> None:
        self.shared[slot] = _merged(self.shared.get(slot, _NOTHING), heard)

    def generation(self, slot: str) -> int:
        own, shared = self.own.get(slot), self.shared.get(slot, _NOTHING).generation
        return own.generation if own and own.generation > shared else shared

    def of(self, slot: str) -> Heard:
        shared, own = self.shared.get(slot, _NOTHING), self.own.get(slot)
        if own is None:
            return shared
        reports = {self._process: own.reports}
        return _merged(shared, Heard.model_construct(at=own.at, generation=own.generation, reports=reports))


def _merged(one: Heard, other: Heard) -> Heard:
    """Each process's count only grows, so the order of merging does not matter."""
    newer, older = sorted((one, other), key=lambda heard: -heard.generation)
    reports = dict(newer.reports)
    if older.generation == newer.generation:
        reports |= {name: max(count, reports.get(name, 0)) for name, count in older.reports.items()}
    largest = dict(sorted(reports.items(), key=lambda item: -item[1])[:_MAX_COUNTERS])
    return Heard.model_construct(at=max(one.at, other.at), generation=newer.generation, reports=largest)
