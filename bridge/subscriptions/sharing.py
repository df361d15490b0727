"""On every replica: tells the others, and so the leader, what our notifications prove."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress

from bridge.errors import BridgeError
from bridge.subscriptions.goals import Goals
from bridge.subscriptions.store import Store
from bridge.subscriptions.timetable import Timetable

_TICK = 0.25
_EVERY = 30.0
_FLEETS_EVERY = 300.0
_CLOSELY_EVERY = 1.5  # where the leader counts reports, or waits for the last of them
_AT_ONCE = 500


async def share_evidence(goals: Goals, store: Store, reachable: Callable[[], bool]) -> None:
    """`reachable` says whether Kafka is worth trying."""
    evidence, timetable = store.evidence, Timetable()
    while True:
        await asyncio.sleep(_TICK)
        goals.refresh()
        for _ in range(min(len(evidence.to_share), _AT_ONCE)):
            if (at := _due(slot := evidence.to_share.pop(), goals, store)) is not None:
                timetable.add(slot, at)
        if reachable() and (slots := list(timetable.take_due(time.time()))):
            news = {slot: evidence.of(slot) for slot in slots}
            for slot in slots:
                evidence.own[slot].unshared = False
            with suppress(BridgeError):
                await store.save_deliveries(news)
                continue
            evidence.to_share.update(slots)


def _due(slot: str, goals: Goals, store: Store) -> float | None:
    """When to tell the others of this slot's events: 0 for at once, and None for never."""
    evidence, goal, entry = store.evidence, goals.of(slot), store.entries.get(slot)
    known, told = evidence.of(slot), evidence.shared.get(slot)
    if not known.generation:  # an implicit subscription needs no proof
        return None
    closely = bool((goal and goal.most_reports) or (entry and entry.emptying))
    in_a_fleet = bool(goal and goal.source.member)
    every = _CLOSELY_EVERY if closely else _FLEETS_EVERY if in_a_fleet else _EVERY
    every = min(every, goal.silence / 10) if goal and goal.silence else every
    if told:
        return 0 if (known.generation, known.signals) != (told.generation, told.signals) else told.at + every
    # The first event of each UE of a fleet is no news, if the producer has confirmed its subscription.
    expected = in_a_fleet and entry and entry.generation >= known.generation and not known.signals
    return known.at + every if expected else 0
