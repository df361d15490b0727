"""The changes to an entry that several of the machine's rules share."""

from dataclasses import replace

from bridge.subscriptions.life import pauses
from bridge.subscriptions.life.case import Case
from bridge.subscriptions.life.effects import Grant
from bridge.subscriptions.life.states import (
    Active,
    Cause,
    Entry,
    Held,
    Lease,
    Leftover,
    Live,
    Orphans,
    Pending,
    Posted,
    Resource,
    Retry,
    State,
    Succeeding,
    Unknown,
    Unmade,
    shared,
)

_MOST_LEFTOVERS = 50


def acted_on(case: Case) -> Entry:
    """The leader acts on this configuration now. A new one gets a fresh start."""
    entry, goal = case.entry, case.goal
    if entry.order.asked == goal.terms.key:
        return entry
    order = shared(entry.order._replace(asked=goal.terms.key, revision=case.revision))
    return with_retry(replace(entry, order=order, producer=goal.source.producer), Retry())


def with_retry(entry: Entry, retry: Retry) -> Entry:
    state = entry.state
    return replace(entry, state=replace(state, retry=retry)) if isinstance(state, Live | Unmade) else entry


def with_held(entry: Entry, held: Held) -> Entry:
    """The entry in the same state, with another `Held`."""
    state = entry.state
    if isinstance(state, Unmade):
        return replace(entry, state=replace(state, last=held))
    return replace(entry, state=replace(state, held=held)) if isinstance(state, Live) else entry


def alive(entry: Entry, held: Held) -> Entry:
    """The entry once the producer has shown it: earlier errors are dropped.

    An unanswered POST may still be proved.
    """
    if attempt := entry.attempt:
        return replace(entry, state=Succeeding(held, Retry(entry.retry.at), attempt=attempt))
    return replace(entry, state=Active(held))


def succeeded(case: Case, held: Held, generation: int, unanswered: int) -> Entry:
    """A new subscription takes the place of any old one, after so many POSTs that came to nothing known."""
    entry, old, state = case.entry, case.entry.held, case.entry.state
    cause = state.cause if isinstance(state, Unmade) else entry.attempt and entry.attempt.cause
    if old and old.resource and held.resource and old.resource.url == held.resource.url:
        entry = with_held(entry, replace(old, resource=None))  # the producer has reused the URL
    # Its parts at other AMFs go on until each has a successor of its own.
    parts = entry.parts if old and old.terms.site == held.terms.site else ()
    if generation != entry.generation or entry.resource:  # else it is the answer to one that was proved
        entry = abandoned(replace(entry, parts=()) if parts else entry, case.now)
    later = entry.attempt if entry.attempted > generation else None
    return replace(
        orphaned(entry, 0 if later else unanswered, case.now),
        state=Succeeding(held, entry.retry, attempt=later) if later else Active(held),
        parts=parts,
        generation=generation,
        attempted=max(entry.attempted, generation),
        suspected_at=case.now if cause is Cause.TERMINATED else entry.suspected_at,
    )


def lost(case: Case, held: Held, cause: Cause, surely: bool) -> Entry:
    """The producer no longer has it. Unless that is sure, its URL is kept, to find it again or delete it."""
    entry, goal, now = case.entry, case.goal, case.now
    retry = entry.retry if entry.attempt else Retry()
    waits = [retry.at]
    if cause is Cause.TERMINATED:  # a producer that ends each one at once is not asked again at once
        waits.append(held.confirmed_at + pauses.LONGEST_BACKOFF)
    if cause is Cause.NOT_FOUND and goal.may_move and goal.part is None:
        waits.append(now + pauses.MOVING)
    if goal.most_reports:  # this is how it is meant to end, if it has made them all
        waits.append(now + pauses.COUNTING)
    last = replace(held, resource=None if surely else held.resource, unread=None, read_due=now)
    retry = retry._replace(at=max(waits))
    state = (
        Posted(last, cause, retry, attempt=entry.attempt) if entry.attempt else Pending(last, cause, retry)
    )
    return replace(entry, state=state)


def ended(entry: Entry, state: State, now: float, not_before: float = 0) -> Entry:
    """Nothing more is wanted of the producer. What it has is to be deleted, and every notifUri refused."""
    unanswered = entry.attempt.unanswered if entry.attempt else 0
    above_all = max(entry.attempted, entry.generation) + 1
    entry = orphaned(abandoned(entry, now, not_before), unanswered, now)
    return replace(entry, state=state, generation=above_all, emptying=(), misses=0)


def abandoned(entry: Entry, now: float, not_before: float = 0) -> Entry:
    """Its subscription and its parts become leftovers. The caller gives it another state."""
    for each in (*entry.parts, entry):
        live = each.state if isinstance(each.state, Live) else None
        if each.resource:
            entry = discarding(entry, Leftover(each.resource, doubtful=not live, retry_at=not_before))
        elif live and Unknown.URL in live.held.unknown:
            entry = orphaned(entry, 1, now)
    return replace(entry, parts=())


def discarding(entry: Entry, *unwanted: Leftover | Resource) -> Entry:
    more = (Leftover(each) if isinstance(each, Resource) else each for each in unwanted)
    return replace(entry, leftovers=(*entry.leftovers, *more)[-_MOST_LEFTOVERS:])


def orphaned(entry: Entry, more: int, now: float) -> Entry:
    return replace(entry, orphans=Orphans(entry.orphans.number + more, now)) if more else entry


def leased(case: Case, held: Held, grant: Grant) -> Held:
    """The producer has shown this expiry, or none. Its renewal is scheduled."""
    lease, goal, since = held.lease, case.goal, grant.timed_at or case.now
    if grant.expiry is None:
        return replace(held, lease=None)
    if lease and lease.shown == grant.expiry:
        still_due = lease.renew_at is None and not lease.blind and not goal.ends_by(lease.shown)
        if not (still_due and held.terms.digest == goal.terms.digest):
            return held
    if grant.lifetime is None:
        ends, pause = None, min(goal.check_every, pauses.BLIND_RENEWAL)
    else:
        ends, pause = since + grant.lifetime, pauses.until_renewal(grant.lifetime, case.share())
    renew_at = None if goal.ends_by(grant.expiry) else since + pause
    return replace(held, lease=Lease(grant.expiry, since, ends, renew_at))
