"""How an entry changes with each outcome. Each function gives the new entry, for the caller to save."""

import zlib

from bridge.errors import BridgeError, Transient
from bridge.net.reply import Unanswered
from bridge.subscriptions.planning.answers import Grant
from bridge.subscriptions.planning.goal import END_TOLERANCE, Goal
from bridge.subscriptions.planning.state import Cause, Entry, Leftover, Phase, Terms

LONGEST_PAUSE = 600.0
_LONGEST_BACKOFF = 30.0
_COUNTING_TIME = 3.0  # for the replicas to share how many reports they have had
_RENEW_BETWEEN = (0.5, 0.75)  # of the lifetime granted
_ASK_AGAIN_BETWEEN = (20.0, 45.0)  # seconds, for a UE that nobody serves
_MOVING_TIME = 5.0  # for the AMF that a subscription has moved to, to tell us
_MOST_EMPTYING = 4
_SOONEST_RENEWAL = 0.5
_MAX_LEFTOVERS = 50
_MAX_INSTANCE_IDS = 1000
_NO_ERROR = {"error": None, "refused": False, "waiting": False, "failures": 0, "retry_at": 0.0}
_UNTROUBLED = _NO_ERROR | {"renew_error": None, "check_error": None}


def blank(goal: Goal) -> Entry:
    return Entry(slot=goal.slot, subscription=goal.source.subscription, producer=goal.source.producer)


def configured(entry: Entry, goal: Goal, revision: float) -> Entry:
    """The leader acts on this configuration now. A new one gets a fresh start."""
    if entry.asked == goal.terms.key:
        return entry
    return entry.but(asked=goal.terms.key, revision=revision, producer=goal.source.producer, **_NO_ERROR)


def settled(entry: Entry, goal: Goal, listed: bool) -> Entry:
    """The producer holds what is configured, so earlier errors no longer matter."""
    return entry.but(query=goal.query if listed else entry.query, **_NO_ERROR)


def about_to_post(
    entry: Entry, goal: Goal, origin: str, delivering: int, now: float, muted: bool = False
) -> Entry:
    """Saved before a POST, and written as if it will go unanswered, since the leader may die.

    `muted` is about the subscription that the new one is to succeed.
    """
    earlier = [generation for generation in entry.emptying if generation != entry.generation]
    return entry.but(
        emptying=tuple(earlier + [entry.generation] * muted)[-_MOST_EMPTYING:],
        phase=entry.phase if entry.phase in (Phase.ACTIVE, Phase.IMPLICIT) else Phase.PENDING,
        # From the clock, so that generations keep growing even if the state topic is lost.
        attempt=max(entry.attempt + 1, entry.generation + 1, delivering + 1, int(now * 1000)),
        attempted=goal.terms,
        unanswered=entry.unanswered + 1,
        retry_at=now + _wait_for_proof(entry.unanswered + 1),
        origin=origin,
        query=goal.query if entry.phase is Phase.DELETED else entry.query or goal.query,
    )


def _wait_for_proof(unanswered: int) -> float:
    """The pause after so many unanswered POSTs in a row.

    A notification may yet prove that one worked, and each further POST may leave a subscription behind.
    """
    return min(5 * 4.0 ** min(unanswered - 1, 10), LONGEST_PAUSE)


def _with_successor(entry: Entry, goal: Goal, generation: int, terms: Terms, now: float) -> Entry:
    """A new subscription takes the place of the old one, which is left to be deleted."""
    # Its parts at other AMFs go on until each has a successor of its own.
    parts = tuple(part.but(tend_at=0) for part in entry.parts) if terms.site == entry.site else ()
    return placed(abandoned(entry.but(parts=()) if parts else entry), goal).but(
        **dict(terms),
        parts=parts,
        phase=Phase.ACTIVE,
        generation=generation,
        attempt=max(entry.attempt, generation),
        confirmed_at=now,
        unsure=False,
        readable=None,
        was_readable=bool(entry.readable) and entry.site == terms.site,
        reread=False,
        features=None,
        ungranted=(),
        remark=None,
        handled_signals=(),
        suspected_at=now if entry.cause == Cause.TERMINATED else entry.suspected_at,
    )


def placed(entry: Entry, goal: Goal) -> Entry:
    """It is now at the goal's producer, of which the NRF may have told."""
    ids = goal.found.ids if goal.found else ()
    earlier = () if goal.source.roams and entry.instance not in ids else entry.instances
    return entry.but(
        instance=instance_of(entry, goal),
        instances=tuple(dict.fromkeys(ids + earlier))[:_MAX_INSTANCE_IDS],
        started=goal.found.started if goal.found else None,
    )


def instance_of(entry: Entry, goal: Goal) -> str | None:
    """Of several ids that the NRF lists at one address, one that is new is the live one."""
    ids = goal.found.ids if goal.found else ()
    new = [name for name in ids if name not in entry.instances]
    return next(iter(new or ([entry.instance] if entry.instance in ids else ids)), None)


def created(
    entry: Entry, goal: Goal, resource: str | None, grant: Grant, asked_at: float, now: float
) -> Entry:
    """The POST was answered with a new subscription."""
    entry = _with_successor(entry, goal, entry.attempt, goal.terms, asked_at)
    entry = entry.but(
        resource=resource, attempted=None, unanswered=0, provisional=not grant.known, **_UNTROUBLED
    )
    if grant.known:
        entry = entry.but(lifetime=grant.expiry - now if grant.expiry and grant.expiry > now else None)
    return granted(entry, goal, grant, now)


def proved_by_notification(entry: Entry, goal: Goal, generation: int, now: float) -> Entry:
    """A notification has come for a POST that was never answered. There is no URL to manage it by."""
    latest = generation == entry.attempt and entry.attempted
    entry = _with_successor(entry, goal, generation, latest or Terms(), now).but(
        provisional=True,
        renew_error=None,
        check_error=None,
        remark="the producer's answer was lost, so it cannot be read, renewed or deleted",
    )
    if entry.lifetime:  # it was probably granted the same as its predecessor
        entry = expiring(entry, goal, max(generation / 1000 + entry.lifetime, now + 1), now)
    return entry.but(**_NO_ERROR) if latest else entry


def replaced(entry: Entry, goal: Goal, asked_at: float) -> Entry:
    """The PUT or PATCH was accepted."""
    terms = goal.terms
    return entry.but(
        parts=tuple(part.but(tend_at=0) for part in entry.parts),
        digest=terms.digest,
        address=terms.address,
        unsure=False,
        confirmed_at=asked_at,
        **_NO_ERROR,
    )


def granted(entry: Entry, goal: Goal, grant: Grant, now: float) -> Entry:
    """Take from an answer what the producer has granted. One that does not say changes nothing."""
    if not grant.known:
        return entry
    features = entry.features if grant.features is None else grant.features
    entry = entry.but(features=features, ungranted=grant.withheld(goal, features), provisional=False)
    return expiring(entry, goal, grant.expiry, now)


def expiring(entry: Entry, goal: Goal, expiry: float | None, now: float) -> Entry:
    """The producer has shown this expiry, or none. Its renewal is scheduled."""
    if expiry is None or expiry <= now + 0.1:  # one in the past only shows that the producer's clock is wrong
        return entry.but(expiry=None, renew_at=None, renew_error=None)
    if expiry == entry.expiry and not (entry.renew_at is None and entry.digest == goal.terms.digest):
        return entry
    return entry.but(expiry=expiry, renew_at=renewal_time(goal, expiry, now), renew_error=None)


def renewal_time(goal: Goal, expiry: float, now: float) -> float | None:
    """Each slot has its own share of the lifetime, so that those made together are not renewed together."""
    share = _within(_RENEW_BETWEEN, zlib.crc32(goal.slot.encode()) / 2**32)
    return None if goal.ends_by(expiry) else now + max(_SOONEST_RENEWAL, share * (expiry - now))


def _within(bounds: tuple[float, float], share: float) -> float:
    return bounds[0] + share * (bounds[1] - bounds[0])


def failed(entry: Entry, error: BridgeError, now: float, jitter: float) -> Entry:
    """Creating or replacing it did not work."""
    refused = not isinstance(error, Transient)
    if not refused:
        pause = max(backoff(entry.failures) * (0.75 + jitter / 4), error.retry_after)
    elif entry.key == entry.asked:  # the producer has granted this very request before, and may again
        pause = min(2.0 ** min(entry.failures, 10), LONGEST_PAUSE)
    else:
        pause = LONGEST_PAUSE
    return entry.but(
        error=str(error), refused=refused, waiting=False, failures=entry.failures + 1, retry_at=now + pause
    )


def not_created(entry: Entry, error: BridgeError, now: float, jitter: float) -> Entry:
    """The POST that `about_to_post` announced did not bring a subscription that we know of."""
    entry = failed(entry, error, now, jitter)
    if isinstance(error, Unanswered):
        entry = entry.but(retry_at=max(entry.retry_at, now + _wait_for_proof(entry.unanswered)))
    else:
        entry = entry.but(unanswered=entry.unanswered - 1)
    if entry.renew_at is None or entry.renew_at > now:
        return entry
    soonest = entry.retry_at if isinstance(error, Unanswered) else now + error.retry_after
    entry = not_renewed(entry, error, now)
    return entry.but(renew_at=max(entry.renew_at or 0, soonest))


def not_served(entry: Entry, now: float, jitter: float) -> Entry:
    """Every producer that was asked has said that it does not serve the UE."""
    retry_at = now + _within(_ASK_AGAIN_BETWEEN, jitter)
    entry = entry.but(**_NO_ERROR).but(waiting=True, retry_at=retry_at, unanswered=entry.unanswered - 1)
    return entry.but(renew_at=entry.renew_at and max(entry.renew_at, retry_at))


def not_renewed(entry: Entry, error: BridgeError, now: float) -> Entry:
    """Try again well before the expiry, whatever else is being waited for."""
    left = (entry.expiry or now) - now
    pause = max(min(left / 3, _LONGEST_BACKOFF), _SOONEST_RENEWAL, error.retry_after)
    return entry.but(renew_at=now + pause, renew_error=str(error))


def backoff(failures: int) -> float:
    return min(0.5 * 2.0 ** min(failures, 10), _LONGEST_BACKOFF)


def lost(entry: Entry, goal: Goal, now: float, surely: bool) -> Entry:
    """The producer no longer has it. Unless that is sure, its URL is kept, to delete it after all."""
    entry = entry.but(phase=Phase.PENDING, expiry=None, renew_at=None, renew_error=None, check_error=None)
    if not entry.unanswered:
        entry = entry.but(**_NO_ERROR)
    if entry.cause == Cause.TERMINATED:  # a producer that ends each one at once is not asked again at once
        entry = entry.but(retry_at=max(entry.retry_at, entry.confirmed_at + _LONGEST_BACKOFF))
    if goal.may_move and entry.cause == Cause.NOT_FOUND:
        entry = entry.but(retry_at=max(entry.retry_at, now + _MOVING_TIME))
    if goal.most_reports:  # this is how it is meant to end, if it has made them all
        entry = entry.but(retry_at=max(entry.retry_at, now + _COUNTING_TIME))
    return entry.but(resource=None) if surely else entry


def finished(entry: Entry, goal: Goal, now: float) -> Entry:
    # One that ends by its count is left to the producer, which may have reports for other UEs to send.
    if goal.ends is not None and goal.ends_by(now):
        entry = abandoned(entry.but(phase=Phase.FINISHED), not_before=goal.ends + END_TOLERANCE)
    terms = {"site": goal.terms.site, "digest": goal.terms.digest}
    return entry.but(phase=Phase.FINISHED, renew_at=None, **terms, **_UNTROUBLED)


def adopted(entry: Entry) -> Entry:
    """The subscription is now implicit, so any that the bridge made under its name is to be deleted."""
    return abandoned(entry).but(
        phase=Phase.IMPLICIT, generation=_above_all(entry), emptying=(), **_UNTROUBLED
    )


def retired(entry: Entry, revision: float, not_before: float = 0) -> Entry:
    """The entry stays, so that a subscription that cannot be deleted stays refused."""
    return abandoned(entry, not_before).but(
        phase=Phase.DELETED,
        generation=_above_all(entry),
        emptying=(),
        asked="",
        revision=revision,
        remark=None,
        **_UNTROUBLED,
    )


def _above_all(entry: Entry) -> int:
    """A generation that no notifUri has, so that all earlier ones are refused."""
    return max(entry.attempt, entry.generation) + 1


def abandoned(entry: Entry, not_before: float = 0) -> Entry:
    """Move the resource to those that are to be deleted."""
    old = [Leftover(resource=part.resource, retry_at=not_before) for part in entry.parts]
    if entry.resource:
        doubtful = entry.phase is not Phase.ACTIVE
        old.append(Leftover(resource=entry.resource, doubtful=doubtful, retry_at=not_before))
    leftovers = (*entry.leftovers, *old)[-_MAX_LEFTOVERS:]
    return entry.but(resource=None, expiry=None, renew_at=None, leftovers=leftovers, parts=())


def discarding(entry: Entry, resource: str) -> Entry:
    """This resource, which is not the entry's own, is to be deleted."""
    return entry.but(leftovers=(*entry.leftovers, Leftover(resource=resource))[-_MAX_LEFTOVERS:])
