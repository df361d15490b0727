"""What the machine makes of each request's outcome. `machine.py` says which follows which."""

from dataclasses import replace

from bridge.errors import BridgeError, Transient
from bridge.net.reply import Unanswered
from bridge.replicas.evidence import MAX_SIGNALS
from bridge.services.subscribing import mask_of
from bridge.services.terms import Scope
from bridge.subscriptions.life import conditions, edits, moves, pauses
from bridge.subscriptions.life.case import Case, part_terms
from bridge.subscriptions.life.effects import (
    About,
    Delete,
    Deleted,
    Failed,
    Grant,
    Granted,
    Locate,
    Located,
    Missing,
    News,
    Outcome,
    Post,
    Put,
    Read,
    Renew,
    Step,
    Towards,
    Unreadable,
    Unserved,
)
from bridge.subscriptions.life.states import (
    AT_ONCE,
    Active,
    Cause,
    Entry,
    Failure,
    Held,
    Lease,
    Leftover,
    Live,
    Order,
    Pending,
    Posted,
    Reads,
    Resource,
    Retry,
    Succeeding,
    Unknown,
    Waiting,
    shared,
)

_MOST_DELETES = 130  # about an hour
_MOST_REFUSED_DELETES = 6
_SECOND_LOOKS = 2


def discard(case: Case, effect: Towards, outcome: Outcome) -> Step:
    """An outcome that comes too late changes nothing, but what it has made must be deleted."""
    made = outcome.resource if isinstance(effect, Post) and isinstance(outcome, Granted) else None
    known = (
        made is None
        or made.url in case.urls_in_use
        or any(made == each.resource for each in case.entry.leftovers)
    )
    return Step(edits.discarding(case.entry, made) if made and not known else case.entry)


# POST.


def created(case: Case, effect: Post, outcome: Granted) -> Step:
    entry, goal, attempt = case.entry, case.goal, effect.entry.attempt
    assert attempt
    inherited = entry.held.remark if entry.held and effect.seamless and entry.resource else None
    held = Held(
        goal.terms,
        outcome.resource,
        outcome.asked_at,
        effect.entry.listed.then(outcome.at, goal.source.roams),
        seamless=effect.seamless,
        unknown=Unknown.GRANT if outcome.resource else Unknown.GRANT | Unknown.URL,
        remark=outcome.remark or inherited,
    )
    held = _granted(case, held, outcome.grant)
    unanswered = attempt.unanswered - 1 if entry.attempt else 0
    entry = _at_home(case, edits.succeeded(case, held, effect.entry.attempted, unanswered), held.resource)
    news = [
        News("info", "subscribed", {"api_root": (outcome.at or goal.source).root, "reason": effect.reason})
    ]
    if held.ungranted:
        details = {"events": list(held.ungranted), "granted": held.features}
        news.append(
            News("warning", "the producer left out some events, or did not grant their feature", details)
        )
    return Step(entry, news=tuple(news))


def _granted(case: Case, held: Held, grant: Grant) -> Held:
    """Take from an answer what the producer has granted. One that does not say changes nothing."""
    if not grant.known:
        return held
    features = held.features if grant.features is None else shared(grant.features)
    withheld = tuple(
        name
        for name, any_of in case.goal.features_needed.items()
        if (any_of and not int(features or "0", 16) & mask_of(any_of))
        or (grant.events and name not in grant.events)
    )
    held = replace(held, features=features, ungranted=withheld, unknown=held.unknown & ~Unknown.GRANT)
    return edits.leased(case, held, grant)


def _at_home(case: Case, entry: Entry, resource: Resource | None) -> Entry:
    """Remember where one UE's subscription is, since that is the first AMF to ask for the UE again."""
    follows = resource and case.goal.may_move and case.goal.source.scope is Scope.UE
    if not (follows and resource):
        return entry
    listed = case.goal.sibling_with(resource.url)
    return replace(entry, home=shared(listed.root if listed else case.goal.root_of(resource.url)))


def not_created(case: Case, effect: Post, outcome: Failed) -> Step:
    entry, error, retry = case.entry, outcome.error, _retry(case, outcome.error)
    if entry.attempt and isinstance(error, Unanswered):  # a notification may yet prove that it worked
        retry = retry._replace(at=max(retry.at, case.now + pauses.growing(entry.attempt.unanswered)))
        entry = edits.with_retry(entry, retry)
    else:
        entry = _answered(entry, retry)
    if isinstance(entry.state, Live) and conditions.needs_renewal(case, entry.state):
        soonest = retry.at if isinstance(error, Unanswered) else 0
        entry = edits.with_held(entry, _renewed_later(case, entry.state.held, error, soonest))
    return _failure(case, entry)


def _answered(entry: Entry, retry: Retry) -> Entry:
    """The last POST surely made nothing. Those before it may have."""
    state = entry.state
    assert isinstance(state, Posted | Succeeding)
    if (unanswered := state.attempt.unanswered - 1) > 0:
        attempt = state.attempt._replace(unanswered=unanswered)
        return replace(entry, state=replace(state, retry=retry, attempt=attempt))
    if isinstance(state, Succeeding):
        return replace(entry, state=Active(state.held, retry))
    return replace(entry, state=Pending(state.last, state.cause, retry, state.was_implicit))


def not_served(case: Case, effect: Post, outcome: Unserved) -> Step:
    entry, retry = case.entry, Retry(case.now + pauses.for_a_ue(case.share(case.entry.attempted)))
    state = entry.state
    assert isinstance(state, Posted | Succeeding)
    entry = edits.orphaned(entry, state.attempt.unanswered - 1, case.now)
    if isinstance(state, Posted):
        news = () if state.waited else (News("info", "no producer serves the UE just now; waiting for it"),)
        return Step(
            replace(entry, state=Waiting(state.last, state.cause, retry, state.was_implicit)), news=news
        )
    held = state.held
    if held.lease and held.lease.renew_at:
        held = replace(held, lease=held.lease._replace(renew_at=max(held.lease.renew_at, retry.at)))
    return Step(replace(entry, state=Active(held, retry)))


def _retry(case: Case, error: BridgeError) -> Retry:
    """When to try again, after a failure to make or change the subscription."""
    entry, failures = case.entry, case.entry.retry.failures
    if isinstance(error, Transient):
        pause = max(pauses.backoff(failures) * (0.75 + case.share(failures) / 4), error.retry_after)
    elif entry.held and entry.held.terms.key == entry.order.asked:  # it was granted before, and may be again
        pause = min(2.0 ** min(failures, 10), pauses.LONGEST)
    else:
        pause = pauses.LONGEST
    return Retry(
        case.now + pause, failures + 1, shared(str(error)), 0 if isinstance(error, Transient) else case.now
    )


def _failure(case: Case, entry: Entry) -> Step:
    news = News("error", "subscribing failed", {"error": entry.trouble})
    return Step(entry, news=(news,) if entry.trouble != case.entry.trouble else ())


# PUT and PATCH.


def changed(case: Case, effect: Put, outcome: Granted) -> Step:
    old, terms = effect.held, case.goal.terms
    muted = conditions.muted_request(case.goal, old)
    held = replace(
        old,
        terms=shared(old.terms._replace(digest=terms.digest, address=terms.address)),
        resource=outcome.resource,
        confirmed_at=outcome.asked_at,
        unknown=old.unknown & ~Unknown.TERMS,
        remark=outcome.remark or old.remark,
        unmuted_at=outcome.asked_at if muted else old.unmuted_at,
        read_due=0,
    )
    entry = edits.alive(case.entry, _granted(case, held, outcome.grant))
    return Step(entry, news=(News("info", "replaced", {"reason": "its configuration changed"}),))


def not_changed(case: Case, effect: Put, outcome: Failed) -> Step:
    entry = case.entry if isinstance(outcome.error, Unanswered) else edits.with_held(case.entry, effect.held)
    return _failure(case, edits.with_retry(entry, _retry(case, outcome.error)))


def succeed_unchanged(case: Case, effect: Put, outcome: Failed) -> Step:
    held, reason = effect.held, f"its configuration changed, and changing it {outcome.error}"
    seamless = held.terms.digest == case.goal.terms.digest and Unknown.TERMS not in held.unknown
    seamless |= conditions.has_reported(case.goal, held)
    return moves.post(replace(case, entry=edits.with_held(case.entry, held)), reason, seamless)


def renewed(case: Case, effect: Renew, outcome: Granted) -> Step:
    held = replace(effect.held, resource=outcome.resource, remark=outcome.remark or effect.held.remark)
    return Step(
        edits.with_held(case.entry, edits.leased(case, held, outcome.grant)), news=(News("info", "renewed"),)
    )


def succeed_unrenewed(case: Case, effect: Renew, outcome: Failed) -> Step:
    reason = f"it expires soon, and it cannot be renewed: {outcome.error}"
    return moves.post(case, reason, seamless=Unknown.TERMS not in effect.held.unknown)


def not_renewed(case: Case, effect: Renew, outcome: Failed) -> Step:
    held, lease = effect.held, effect.held.lease
    if (
        lease and lease.blind and conditions.is_refusal(case, effect, outcome)
    ):  # then its expiry means nothing
        return Step(
            edits.with_held(case.entry, replace(held, lease=lease._replace(renew_at=None, error=None)))
        )
    return _failure(case, edits.with_held(case.entry, _renewed_later(case, held, outcome.error)))


def _renewed_later(case: Case, held: Held, error: BridgeError, soonest: float = 0) -> Held:
    """Try again well before the expiry, whatever else is being waited for."""
    assert held.lease
    left = held.lease.ends - case.now if held.lease.ends else 3 * pauses.BLIND_RENEWAL
    pause = max(min(left / 3, pauses.LONGEST_BACKOFF), pauses.SOONEST_RENEWAL, error.retry_after)
    return replace(held, lease=held.lease._replace(renew_at=max(case.now + pause, soonest), error=str(error)))


# Read-backs.


def found(case: Case, effect: Read, outcome: Granted) -> Step:
    entry, goal, held, grant = case.entry, case.goal, effect.held, outcome.grant
    lease, survived = held.lease, case.producer.restarted if case.may_be_lost(held) else held.survived
    if outcome.resource != held.resource:
        entry, held = _at_home(case, entry, outcome.resource), replace(held, resource=outcome.resource)
    held = replace(
        held, unread=None, survived=survived, read_at=case.now, read_due=case.now + goal.check_every
    )
    if lease and lease.ends and case.reached(lease.ends):  # it has outlived what we took for its expiry
        held = edits.leased(case, replace(held, lease=None), grant)
    elif Unknown.GRANT in held.unknown:
        held = _granted(case, held, grant)
    elif grant.expiry is not None:
        # Reading an AMF's subscription extends it a little. That is not worth a record in the state topic.
        extended = (
            goal.subscribing.patches
            and lease
            and lease.ends
            and lease.renew_at
            and grant.expiry >= lease.shown
        )
        held = held if extended else edits.leased(case, held, grant)
    entry = replace(entry, misses=0) if entry.misses else entry
    if isinstance(entry.state, Live):
        return Step(edits.with_held(entry, held))
    return Step(edits.alive(entry, held), news=(News("info", "it was not lost after all"),))


def gone(case: Case, effect: About, outcome: Missing) -> Step:
    entry = edits.lost(case, effect.held, Cause.NOT_FOUND, outcome.surely)
    entry = replace(entry, misses=0 if effect.held.read_at else entry.misses + 1)
    news = News(
        "info" if case.goal.most_reports else "warning", "the producer no longer has this subscription"
    )
    return Step(entry, news=(news,))


def not_found_yet(case: Case, effect: Read, outcome: Missing) -> Step:
    error = Transient("the producer does not find the subscription that it has just made")
    return not_read(case, effect, Failed(error))


def refused_reading(case: Case, effect: Read, outcome: Unreadable) -> Step:
    if case.producer.reads is Reads.YES:
        return not_read(case, effect, Failed(outcome.error))
    return unread(case, effect, outcome)


def unread(case: Case, effect: Read, outcome: Outcome) -> Step:
    """The read-back showed nothing, and that is no fault."""
    held = replace(effect.held, unread=None, read_due=case.now + case.goal.check_every)
    return Step(edits.with_held(case.entry, held))


def not_read(case: Case, effect: Read, outcome: Failed) -> Step:
    held, error, pause = effect.held, outcome.error, case.goal.check_every
    if not isinstance(case.entry.state, Live):
        return unread(case, effect, outcome)
    if not (held.unread or held.read_at):
        pause = min(pause, pauses.FIRST_READ_AGAIN)
    failure = Failure(shared(str(error)), held.unread.since if held.unread else case.now)
    entry = edits.with_held(
        case.entry, replace(held, unread=failure, read_due=case.now + max(pause, error.retry_after))
    )
    news = News("warning", "a subscription could not be checked", {"error": str(error)})
    return Step(entry, news=() if held.unread else (news,))


# Following a subscription to other AMFs, as its UEs move there (TS 29.518 §5.3.2.4.1).


def followed(case: Case, effect: Locate, outcome: Located) -> Step:
    held, goal = _handled(case, effect), case.goal
    if not conditions.is_whole(case, effect):
        return Step(_branched(case, edits.with_held(case.entry, held), held, outcome.resource))
    if outcome.at and goal.source.roams:
        held = replace(held, listed=held.listed.then(outcome.at, roams=True))
    return Step(_at_home(case, _moved(case, held, outcome.resource), outcome.resource))


def not_followed(case: Case, effect: Locate, outcome: Failed) -> Step:
    remark = f"it went to another producer, where it cannot be renewed: {outcome.error}"
    held = replace(_handled(case, effect), remark=remark)
    return Step(
        _moved(case, held, None) if conditions.is_whole(case, effect) else edits.with_held(case.entry, held)
    )


def doubled(case: Case, effect: Locate, outcome: Located) -> Step:
    held = _handled(case, effect)
    case = replace(case, entry=edits.discarding(edits.with_held(case.entry, held), outcome.resource))
    return Step(
        edits.lost(case, held, Cause.NOT_FOUND, True) if conditions.is_whole(case, effect) else case.entry
    )


def _handled(case: Case, effect: Locate) -> Held:
    held = case.entry.held
    assert held
    return replace(held, handled=(*held.handled, effect.signal)[-2 * MAX_SIGNALS :])


def _moved(case: Case, held: Held, resource: Resource | None) -> Entry:
    """It is read back at once, since its new producer may have shortened its life."""
    if not isinstance(case.entry.state, Live):  # its old AMF's 404 came first
        held = replace(held, lease=None if case.goal.most_reports else Lease(0, case.now, None, case.now))
    return edits.alive(case.entry, replace(held, resource=resource, unread=None, read_due=AT_ONCE))


def _branched(case: Case, entry: Entry, held: Held, there: Resource) -> Entry:
    root_of, known = case.goal.root_of, [each.held for each in (entry, *entry.parts) if each.held]
    if any(each.resource and each.resource.url == there.url for each in known):
        return entry
    for_all = [held, *(each for each in known[1:] if each.seamless)]  # those that we posted
    if any(each.resource and root_of(each.resource.url) == root_of(there.url) for each in for_all):
        return edits.discarding(entry, there)
    terms = part_terms(held.terms.digest, entry.generation)
    state = Active(Held(terms, there, case.now, lease=held.lease, read_due=AT_ONCE))
    part = Entry(
        entry.slot, entry.producer, state, Order(terms.key), entry.generation, home=root_of(there.url)
    )
    return replace(entry, parts=(*entry.parts, part)[-MAX_SIGNALS:])


# DELETE.


def _without(entry: Entry, leftover: Leftover) -> Entry:
    others = tuple(each for each in entry.leftovers if each.resource != leftover.resource)
    emptying = tuple(generation for generation in entry.emptying if generation == entry.generation)
    return replace(entry, leftovers=others, emptying=emptying)


def deleted(case: Case, effect: Delete, outcome: Deleted) -> Step:
    """A bare 404 for a subscription that was not thought lost may be a proxy's, so it is looked for again."""
    leftover, entry = effect.leftover, _without(case.entry, effect.leftover)
    surprising = case.producer.reads is Reads.YES and (leftover.attempts or not leftover.doubtful)
    if outcome.surely or not surprising or leftover.attempts >= _SECOND_LOOKS:
        return Step(entry)
    again = Leftover(leftover.resource, True, leftover.attempts + 1, case.now + pauses.SECOND_LOOK)
    return Step(edits.discarding(entry, again))


def not_deleted(case: Case, effect: Delete, outcome: Failed) -> Step:
    leftover, error, entry = effect.leftover, outcome.error, _without(case.entry, effect.leftover)
    if leftover.attempts >= (_MOST_DELETES if isinstance(error, Transient) else _MOST_REFUSED_DELETES):
        return Step(entry, news=(News("incident", f"has an old one that could not be deleted: {error}"),))
    retry_at = case.now + max(pauses.backoff(leftover.attempts), error.retry_after)
    return Step(edits.discarding(entry, leftover._replace(attempts=leftover.attempts + 1, retry_at=retry_at)))
