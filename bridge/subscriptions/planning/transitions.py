"""How an entry changes with each outcome. Like the planner, this has no I/O and no clock."""

from bridge.config.request import event_features
from bridge.errors import BridgeError, Transient
from bridge.services import APIS
from bridge.subscriptions.planning.answers import Grant
from bridge.subscriptions.planning.state import Entry, Leftover, Phase
from bridge.subscriptions.planning.wanted import END_TOLERANCE, Wanted

REFUSAL_PAUSE = 600.0
_LONGEST_BACKOFF = 30.0
_RENEW_AFTER = 0.75  # of the lifetime granted
_MAX_LEFTOVERS = 20
_MAX_INSTANCE_IDS = 1000
_UNTROUBLED = {"error": None, "refused": False, "failures": 0, "retry_at": 0.0, "check_error": None}


def blank(wanted: Wanted) -> Entry:
    return Entry(slot=wanted.slot, subscription=wanted.source.subscription, producer=wanted.source.producer)


def asked(entry: Entry, wanted: Wanted, revision: float) -> Entry:
    """This configuration is now the one that has its way."""
    if entry.asked == wanted.asked:
        return entry
    return entry.but(asked=wanted.asked, revision=revision, producer=wanted.source.producer, **_UNTROUBLED)


def intended(entry: Entry, now: float) -> Entry:
    """Saved before a POST. After a crash, the next attempt outranks whatever that POST made."""
    phase = entry.phase if entry.phase in (Phase.ACTIVE, Phase.IMPLICIT) else Phase.PENDING
    # From the clock, so that generations keep growing even if the state topic is lost.
    return entry.but(phase=phase, attempt=max(entry.attempt + 1, entry.generation, int(now * 1000)))


def created(entry: Entry, wanted: Wanted, resource: str | None, instance: str | None, now: float) -> Entry:
    ids = wanted.found.ids if wanted.found else ()
    return entry.but(
        phase=Phase.ACTIVE,
        generation=entry.attempt,
        resource=resource,
        confirmed_at=now,
        readable=None,
        features=None,
        expiry=None,
        instance=instance,
        instances=tuple(dict.fromkeys(ids + entry.instances))[:_MAX_INSTANCE_IDS],
        started=wanted.found.started if wanted.found else None,
    )


def granted(entry: Entry, wanted: Wanted, grant: Grant, now: float) -> Entry:
    """The producer took the request."""
    features = entry.features if grant.features is None else grant.features
    mask = int(features or "0", 16)
    needed = event_features(APIS[wanted.source.service], wanted.request or {})
    ungranted = [
        name for name, any_of in needed.items() if any_of and not any(mask >> (n - 1) & 1 for n in any_of)
    ]
    return expiring(entry, wanted, grant.expiry, now).but(
        site=wanted.site,
        digest=wanted.digest,
        address=wanted.address,
        features=features,
        ungranted=tuple(ungranted),
        **_UNTROUBLED,
    )


def expiring(entry: Entry, wanted: Wanted, expiry: float | None, now: float) -> Entry:
    if expiry is None or expiry <= now + 0.1:  # one in the past only shows that the producer's clock is wrong
        return entry.but(expiry=None, renew_at=None)
    enough = wanted.ends_by(expiry)
    return entry.but(
        expiry=expiry, renew_at=None if enough else now + max(0.5, _RENEW_AFTER * (expiry - now))
    )


def lifetime(entry: Entry) -> float:
    """How long the producer last granted."""
    return ((entry.expiry or 0) - (entry.renew_at or 0)) / (1 - _RENEW_AFTER)


def failed(entry: Entry, error: BridgeError, now: float, jitter: float) -> Entry:
    pause = REFUSAL_PAUSE
    if isinstance(error, Transient):
        pause = max(backoff(entry.failures) * (0.75 + jitter / 4), error.retry_after)
    refused = not isinstance(error, Transient)
    return entry.but(error=str(error), refused=refused, failures=entry.failures + 1, retry_at=now + pause)


def backoff(failures: int) -> float:
    return min(0.5 * 2.0 ** min(failures, 10), _LONGEST_BACKOFF)


def lost(entry: Entry, wanted: Wanted) -> Entry:
    """The producer no longer has it, which is how a bounded subscription is meant to end."""
    phase = Phase.FINISHED if wanted.bounded else Phase.PENDING
    return entry.but(phase=phase, resource=None, expiry=None, renew_at=None, check_error=None)


def finished(entry: Entry, wanted: Wanted, now: float) -> Entry:
    # One that ends by its count is left to the producer, which may have reports for other UEs to send.
    if wanted.ends is not None and wanted.ends_by(now):
        entry = abandoned(entry, doubtful=True, not_before=wanted.ends + END_TOLERANCE)
    return entry.but(
        phase=Phase.FINISHED, site=wanted.site, digest=wanted.digest, renew_at=None, **_UNTROUBLED
    )


def adopted(entry: Entry) -> Entry:
    return abandoned(entry).but(phase=Phase.IMPLICIT, generation=_above_all(entry), **_UNTROUBLED)


def retired(entry: Entry, revision: float, not_before: float = 0) -> Entry:
    """The entry stays, so that a subscription that cannot be deleted stays refused."""
    entry = abandoned(entry, not_before=not_before)
    return entry.but(
        phase=Phase.DELETED, generation=_above_all(entry), asked="", revision=revision, **_UNTROUBLED
    )


def _above_all(entry: Entry) -> int:
    return max(entry.attempt, entry.generation) + 1


def abandoned(entry: Entry, doubtful: bool = False, not_before: float = 0) -> Entry:
    """Move the resource to those that are to be deleted."""
    old = (
        [Leftover(resource=entry.resource, doubtful=doubtful, retry_at=not_before)] if entry.resource else []
    )
    return entry.but(
        resource=None, expiry=None, renew_at=None, leftovers=(*entry.leftovers, *old)[-_MAX_LEFTOVERS:]
    )
