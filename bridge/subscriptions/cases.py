"""Gathers all that is known of a slot, for the machine to decide on and for the operator to be shown."""

import time

from bridge import clock
from bridge.replicas.state import GAP
from bridge.subscriptions.life.case import Case
from bridge.subscriptions.life.states import Entry, Knowledge, Place
from bridge.subscriptions.store import Store
from bridge.subscriptions.wanted.goal import Goal
from bridge.subscriptions.wanted.goals import Goals


def case_of(slot: str, goals: Goals, store: Store, otherwise: Goal | None = None) -> Case | None:
    """All that the machine needs to know of a slot. None if it has neither a goal nor an entry."""
    goal, entry = goals.of(slot) or otherwise, store.entries.get(slot)
    if entry is None:
        if goal is None:
            return None
        entry = Entry(slot, goal.source.producer)
    place = entry.resource.place if entry.resource else goal and Place.of(goal.source)
    place = place or next((each.resource.place for each in entry.leftovers), None)
    subscription = goals.settings.subscriptions.get(entry.subscription)
    return Case(
        entry,
        goal,
        clock.now(),
        time.time(),
        revision=goals.revision,
        loaded_at=goals.loaded_at,
        retry_since=goals.retry_since,
        configured=subscription is not None,
        paused=subscription is not None and subscription.paused,
        producer=store.producers.known_at(place) if place else Knowledge(),
        listed=goals.listed(entry),
        url_reused=store.urls.is_reused(entry),
        urls_in_use=store.urls,
        deliveries=store.evidence.of(slot),
        next_generation=store.next_generation(),
        gap=max(map(store.state.notices.generation_in, (GAP, GAP + entry.subscription))),
    )
