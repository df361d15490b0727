"""How each subscription stands, from its entry in the state topic and from what this replica has received."""

import time
from collections import Counter
from dataclasses import dataclass, field

from bridge import metrics
from bridge.services import APIS
from bridge.subscriptions.goals import Goals
from bridge.subscriptions.planning import transitions
from bridge.subscriptions.planning.goal import Goal, goal_of
from bridge.subscriptions.planning.planner import Observed, as_shown, overruled
from bridge.subscriptions.planning.state import WAITING, Entry, Phase
from bridge.subscriptions.store import Store
from bridge.verdict.census import Census, Condition

_WORST_FIRST = ("refused", "failing", "deleted", "pending", "active", WAITING)
_COMMONEST_ERRORS = 5
_NOT_LISTED = "the NRF has not listed any producer for it"


@dataclass(frozen=True)
class Standing:
    """Of one subscription at one producer's address, or of a whole fleet."""

    entry: Entry
    goal: Goal | None  # None if it is no longer configured, or has no producer
    state: str
    error: str | None
    ungranted: tuple[str, ...]  # events that the producer did not promise, and has not sent here
    accepted: int  # events, by this replica
    last_event_at: float | None
    # For a fleet, whose `entry` and `state` sum up those of its UEs:
    states: Counter[str] | None = None
    errors: list[tuple[str, int]] = field(default_factory=list)  # the commonest, each with its count


class Standings:
    def __init__(self, goals: Goals, store: Store) -> None:
        self._goals = goals
        self._store = store
        self._census = Census(goals, store)

    def all(self, outsider: bool = False) -> list[Standing]:
        """For an `outsider`, the entries are another deployment's, and say nothing of our subscriptions."""
        rows = [] if outsider else self._of_the_entries()
        error = "another deployment has the topic prefix" if outsider else _NOT_LISTED
        placed = {row.entry.subscription for row in rows}
        for name, subscription in self._goals.settings.subscriptions.items():
            if name not in placed:
                entry = Entry(slot=name, subscription=name, producer=subscription.producer, error=error)
                rows.append(_standing(entry, None, self._goals, self._store))
        return sorted(rows, key=lambda row: row.entry.slot)

    def _of_the_entries(self) -> list[Standing]:
        goals, store, wanted = self._goals, self._store, self._goals.singles()
        entries = {
            slot: transitions.blank(goal) for slot, goal in wanted.items() if slot not in store.entries
        }
        entries |= {
            slot: entry
            for slot, entry in store.entries.items()
            if "#" not in slot and (slot in wanted or entry.phase is not Phase.DELETED)
        }
        rows = [_standing(entry, wanted.get(slot), goals, store) for slot, entry in entries.items()]
        return rows + [
            self._of_a_fleet(name, counts)
            for name, counts in self._census.counts().items()
            if counts or not goals.fleets[name]
        ]

    def _of_a_fleet(self, name: str, counts: Counter[Condition]) -> Standing:
        states, errors = Counter[str](), Counter[str]()
        for condition, count in counts.items():
            states[condition.state] += count
            errors.update({condition.error: count} if condition.error else {})
        usual = counts.most_common(1)[0][0] if counts else Condition(Phase.ACTIVE.value)
        state = next((state for state in _WORST_FIRST if states[state]), usual.state)
        error = f"{states[state]} of {states.total()} UEs" if state in _WORST_FIRST[:-2] else None
        if error and errors:
            error += f": {errors.most_common(1)[0][0]}"
        goal, prefix = goal_of(self._goals.settings, name, ""), f"{name}#"
        heard = [own for slot, own in self._store.evidence.own.items() if slot.startswith(prefix)]
        remark = next((condition.remark for condition in counts if condition.remark), None)
        ungranted = sorted({event for condition in counts for event in condition.ungranted})
        return Standing(
            entry=transitions.blank(goal).but(
                features=usual.features, readable=usual.readable, remark=remark
            ),
            goal=goal,
            state=state,
            error=error,
            ungranted=tuple(event for event in ungranted if not _has_come(goal, event)),
            accepted=sum(own.total for own in heard),
            last_event_at=max((own.at for own in heard), default=None),
            states=states,
            errors=errors.most_common(_COMMONEST_ERRORS),
        )


def _standing(entry: Entry, goal: Goal | None, goals: Goals, store: Store) -> Standing:
    own, now, left_alone = store.evidence.own.get(entry.slot), time.time(), None
    if goal:
        entry = as_shown(goal, entry, store.evidence.of(entry.slot), now)
        left_alone = overruled(goal, entry, Observed(revision=goals.revision, loaded_at=goals.loaded_at))
    implicit = goal and goal.request is None and entry.phase is Phase.PENDING
    return Standing(
        entry=entry,
        goal=goal,
        state=Phase.IMPLICIT.value if implicit else entry.state(now),
        error=entry.trouble or left_alone,
        ungranted=tuple(event for event in entry.ungranted if not (goal and _has_come(goal, event))),
        accepted=own.total if own else 0,
        last_event_at=own.at if own else None,
    )


def _has_come(goal: Goal, event: str) -> bool:
    api = APIS[goal.source.service]
    senders = APIS[api.relays[event]] if event in api.relays else api
    topics = [senders.topic(e.name) for e in senders.events if senders is not api or e.name == event]
    return any(metrics.EVENTS.counts.get((goal.source.producer, topic)) for topic in topics)
