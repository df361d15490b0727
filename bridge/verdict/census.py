"""Counts each fleet's UEs by state and error. It looks only at the entries that have changed."""

import re
import time
from collections import Counter
from typing import NamedTuple

from bridge.events.source import Slot
from bridge.subscriptions.goals import Goals
from bridge.subscriptions.planning.planner import Observed, overruled
from bridge.subscriptions.planning.state import Phase
from bridge.subscriptions.store import Store

_REQUEST = re.compile(r" \((?:GET|PUT|PATCH|DELETE) [^ )]*\)")  # its URL differs for each UE


class Condition(NamedTuple):
    """All that is shown of one UE's subscription. Most UEs share one."""

    state: str
    error: str | None = None
    remark: str | None = None
    ungranted: tuple[str, ...] = ()
    features: str | None = None
    readable: bool | None = None


class Census:
    def __init__(self, goals: Goals, store: Store) -> None:
        self._goals = goals
        self._store = store
        self._changed = store.changes()
        self._version = -1
        self._conditions: dict[str, Condition] = {}  # by slot
        self._counts: dict[str, Counter[Condition]] = {}  # by subscription

    def counts(self) -> dict[str, Counter[Condition]]:
        goals = self._goals
        if (version := goals.refresh()) != self._version:
            self._version, self._conditions = version, {}
            self._counts = {name: Counter() for name in goals.fleets}
            self._changed.update(self._store.entries, *map(goals.slots, goals.fleets))
        shared = {condition: condition for counts in self._counts.values() for condition in counts}
        while self._changed:
            slot = self._changed.pop()
            if (counts := self._counts.get(Slot.parse(slot).subscription)) is None:
                continue
            if before := self._conditions.pop(slot, None):
                counts[before] -= 1
            if now := self._condition(slot):
                self._conditions[slot] = shared.setdefault(now, now)
                counts[now] += 1
        self._counts = {name: +counts for name, counts in self._counts.items()}
        return self._counts

    def _condition(self, slot: str) -> Condition | None:
        goals, entry = self._goals, self._store.entries.get(slot)
        if (goal := goals.of(slot)) is None:
            return None
        if entry is None:
            return Condition(Phase.PENDING.value)
        error = entry.trouble or overruled(goal, entry, Observed(goals.revision, goals.loaded_at))
        shown = (entry.remark, entry.ungranted, entry.features, entry.readable)
        return Condition(entry.state(time.time()), error and _REQUEST.sub("", error), *shown)
