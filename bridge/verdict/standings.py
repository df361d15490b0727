"""How each subscription stands, from its entry in the state topic and from what this replica has received."""

import time
from dataclasses import dataclass

from bridge import metrics
from bridge.services import APIS
from bridge.subscriptions.goals import Goals
from bridge.subscriptions.planning import transitions
from bridge.subscriptions.planning.goal import Goal
from bridge.subscriptions.planning.planner import Observed, as_shown, overruled
from bridge.subscriptions.planning.state import Entry, Phase
from bridge.subscriptions.store import Store


@dataclass(frozen=True)
class Standing:
    """Of one subscription at one producer's address."""

    entry: Entry
    goal: Goal | None  # None if it is no longer configured, or has no producer
    state: str
    error: str | None
    ungranted: tuple[str, ...]  # events that the producer did not promise, and has not sent here
    accepted: int  # events, by this replica
    last_event_at: float | None


def standings(goals: Goals, store: Store) -> list[Standing]:
    wanted = goals.by_slot()
    entries = {slot: transitions.blank(goal) for slot, goal in wanted.items() if slot not in store.entries}
    entries |= {s: e for s, e in store.entries.items() if s in wanted or e.phase is not Phase.DELETED}
    placed = {entry.subscription for entry in entries.values()}
    for name, subscription in goals.settings.subscriptions.items():
        if name not in placed:
            error = "the NRF has not listed any producer for it"
            entries[name] = Entry(slot=name, subscription=name, producer=subscription.producer, error=error)
    return [_standing(entry, wanted.get(slot), goals, store) for slot, entry in sorted(entries.items())]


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
