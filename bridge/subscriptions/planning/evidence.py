"""What notifications prove: that a subscription exists, that it still delivers, and how much it has."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass

from bridge.events.source import Source
from bridge.subscriptions.planning.state import Deliveries

MAX_SIGNALS = 20
_MAX_COUNTERS = 50
_NOTHING = Deliveries(at=0)


@dataclass(slots=True)
class _LocalDeliveries:
    at: float = 0
    generation: int = 0
    reports: int = 0  # of that generation
    total: int = 0  # of all
    signals: tuple[str, ...] = ()
    earlier_at: float = 0
    unshared: bool = False  # it has news that the other replicas have yet to be told


class Evidence:
    """What this replica has received itself, and what all replicas have shared through the state topic."""

    def __init__(self) -> None:
        self.own: dict[str, _LocalDeliveries] = {}  # by slot
        self.shared: dict[str, Deliveries] = {}
        self.read_at: dict[str, float] = {}  # when this replica last read each subscription back
        # Slots for others to look at and take out. Most notifications add to neither.
        self.to_plan: set[str] = set()
        self.to_share: set[str] = set()
        self.closely_watched: set[str] = set()  # slots whose every notification may call for a step
        self._process = secrets.token_hex(4)

    def note(self, source: Source, events: int, at: float, signals: Sequence[str] = ()) -> None:
        slot = source.slot
        own = self.own.get(slot) or self.own.setdefault(slot, _LocalDeliveries())
        own.at = at
        own.total += events
        if successor := source.generation > own.generation:
            own.generation, own.reports, own.signals = source.generation, 0, ()
            own.earlier_at = at if own.total > events else 0
        if source.generation == own.generation:
            own.reports += events
            if signals:
                own.signals = _together(own.signals, signals)
        else:
            own.earlier_at = at
        if (pressing := successor or signals or slot in self.closely_watched) or not own.unshared:
            own.unshared = True
            self.to_share.add(slot)
            if pressing:
                self.to_plan.add(slot)

    def take(self, slot: str, deliveries: Deliveries) -> None:
        self.shared[slot] = _merged(self.shared.get(slot, _NOTHING), deliveries)

    def generation(self, slot: str) -> int:
        """The highest generation of this slot that has delivered an event to any replica."""
        own, shared = self.own.get(slot), self.shared.get(slot, _NOTHING).generation
        return own.generation if own and own.generation > shared else shared

    def of(self, slot: str) -> Deliveries:
        shared, own = self.shared.get(slot, _NOTHING), self.own.get(slot)
        if own is None:
            return shared
        ours = {"reports": {self._process: own.reports}, "signals": own.signals, "earlier_at": own.earlier_at}
        return _merged(shared, _NOTHING.but(at=own.at, generation=own.generation, **ours))


def _merged(one: Deliveries, other: Deliveries) -> Deliveries:
    """Each process's count only grows, so the order of merging does not matter."""
    newer, older = sorted((one, other), key=lambda deliveries: -deliveries.generation)
    reports, signals = dict(newer.reports), newer.signals
    if older.generation == newer.generation:
        signals = _together(signals, older.signals)
        reports |= {name: max(count, reports.get(name, 0)) for name, count in older.reports.items()}
    largest = dict(sorted(reports.items(), key=lambda item: -item[1])[:_MAX_COUNTERS])
    return _NOTHING.but(
        at=max(one.at, other.at),
        generation=newer.generation,
        reports=largest,
        signals=signals,
        earlier_at=max(
            one.earlier_at, other.earlier_at, older.at if older.generation < newer.generation else 0
        ),
    )


def _together(earlier: Sequence[str], later: Sequence[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys([*earlier, *later]))[-MAX_SIGNALS:]
