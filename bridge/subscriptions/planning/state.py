"""What the state topic holds.

A *slot* is one subscription at one producer's address: the subscription's name, or `name@apiRoot` where the
producer is discovered. A *generation* numbers the notifUris that a slot has had.

Format 1 has these keys, each with a JSON value whose `v` is the format:

- `entry/{slot}`: an `Entry`, written by the leader.
- `heard/{slot}`: a `Deliveries`, written by any replica.
- `notice/{name}`: a `Notice`, from one process to all.
- `watched/{nfType}`: a `Watched`, written by the leader.

Keys and fields may be added without raising `v`. A reader skips such keys, and keeps such fields.
"""

from dataclasses import astuple, dataclass, fields
from enum import StrEnum
from functools import lru_cache
from typing import Any, Self

from pydantic import BaseModel, ConfigDict

from bridge.events.tokens import Tokens
from bridge.services.terms import Json

FORMAT = 1

UNSUBSCRIBED = "unsubscribed"  # a notice: `sbi-bridge unsubscribe` has run
NRF_CHANGED = "nrf-changed"  # a notice: the NRF has reported a change among its network functions


class Phase(StrEnum):
    PENDING = "pending"
    ACTIVE = "active"
    FINISHED = "finished"
    DELETED = "deleted"
    IMPLICIT = "implicit"


class Cause(StrEnum):
    """Why a subscription's coverage changed. It is the `reason` in the feed topic."""

    SUBSCRIBED = "SUBSCRIBED"
    RECONFIGURED = "RECONFIGURED"
    NOT_FOUND = "NOT_FOUND"
    RESTARTED = "RESTARTED"
    EXPIRED = "EXPIRED"
    SILENT = "SILENT"
    TERMINATED = "TERMINATED"
    FINISHED = "FINISHED"
    UNLISTED = "UNLISTED"
    REMOVED = "REMOVED"


class _Stored(BaseModel):
    model_config = ConfigDict(frozen=True, extra="allow")

    def but(self, **changes: Any) -> Self:
        return self.model_copy(update=changes)


@dataclass(frozen=True)
class Resource:
    """A subscription at a producer. It is stored sealed, so that no Kafka record can supply a URL."""

    url: str
    notif_uri: str
    producer: str
    root: str
    http: str
    instance: str | None
    request: Json | None = None  # that it was last granted; 0.1.0 did not store this

    def seal(self, tokens: Tokens) -> str:
        return tokens.seal("resource", list(astuple(self)))

    @staticmethod
    def open(tokens: Tokens, sealed: str | None) -> "Resource | None":
        return _opened(tokens, tokens.rotations, sealed) if sealed else None


@lru_cache(20_000)
def _opened(tokens: Tokens, rotations: int, sealed: str) -> Resource | None:
    values = tokens.open("resource", sealed)
    return None if values is None else Resource(*values[: len(fields(Resource))])


class Leftover(_Stored):
    """A resource that is no longer wanted and has yet to be deleted."""

    resource: str
    doubtful: bool = False  # the producer may have restarted and given its URL to somebody else
    attempts: int = 0
    retry_at: float = 0


class Terms(_Stored):
    """A request as a few hashes. Which of them differs tells the planner what kind of step a change needs."""

    site: str = ""  # a hash of the producer's address and the UEs: a change needs a new subscription
    digest: str = ""  # a hash of the request: a change needs a PUT
    address: str = ""  # a hash of public_url and the secret: a change needs a PUT, unless it has finished
    offered: int | None = None  # the feature mask, which only a POST negotiates; 0.1.0 did not store it
    immediate: str = ""  # a hash of what immediate reports were asked for, which only a POST does

    @property
    def key(self) -> str:
        return f"{self.site}.{self.digest}.{self.address}"


class Entry(Terms):
    """One slot. The fields of `Terms` are those of the subscription that the producer has confirmed."""

    v: int = FORMAT
    slot: str
    subscription: str
    producer: str
    serial: int = 0  # grows with each write, so a late duplicate cannot undo a later one
    phase: Phase = Phase.PENDING

    # The configuration that the leader last acted on, whether or not the producer granted it.
    asked: str = ""  # its `Terms.key`
    revision: float = 0  # the time of its file
    query: str = ""  # a hash of its discovery query
    withdrawn_at: float = 0  # by `sbi-bridge unsubscribe`

    generation: int = 0  # of the confirmed subscription
    attempt: int = 0  # the highest generation that a producer may have been given
    attempted: Terms | None = None  # what that POST asked for
    unanswered: int = 0  # POSTs in a row that may each have left a subscription behind
    origin: str | None = None  # the producer's apiRoot, sealed
    unsure: bool = False  # a PUT went unanswered, so the producer may hold other terms than these

    # What the producer confirmed.
    resource: str | None = None  # None if the producer gave it no usable URL
    confirmed_at: float = 0
    renewed_at: float = 0
    expiry: float | None = None
    renew_at: float | None = None
    lifetime: float | None = None  # that this producer last granted
    features: str | None = None  # the mask that the producer granted
    ungranted: tuple[str, ...] = ()  # events that the producer left out, or whose feature it did not grant
    provisional: bool = False  # its answer was never read, so it may have an expiry that we do not know
    seamless: bool = False  # it took over from a live one, and so asked for no immediate reports
    readable: bool | None = None  # whether GET finds it; None until tried
    was_readable: bool = False  # whether GET found its predecessor
    reread: bool = False  # GET was refused for a reason that may pass
    suspected_at: float = 0  # when it was last taken for lost on weak evidence, which must not recur often

    # What the NRF said of the producer when the subscription was made.
    instance: str | None = None
    instances: tuple[str, ...] = ()  # every id that it has listed at this address
    started: int | None = None  # its recoveryTime

    error: str | None = None  # of the last attempt to create or replace it
    refused: bool = False  # whether `error` is the producer's final word
    failures: int = 0  # in a row
    retry_at: float = 0
    renew_error: str | None = None
    check_error: str | None = None
    check_failed_at: float = 0  # when `check_error` began
    remark: str | None = None  # something that the operator should know, though the subscription works
    leftovers: tuple[Leftover, ...] = ()

    cause: str = ""  # a `Cause`, from the last step that could change what it covers
    handled_signals: tuple[str, ...] = ()  # those of `Deliveries.signals` that have been acted on
    branches: tuple[str, ...] = ()  # sealed resources at other producers, to which some of its UEs moved

    def admits(self, generation: int, delivering: int = 0) -> bool:
        """Whether a notifUri of this generation is good, given the highest that has delivered an event.

        Good are the newest one that is known to exist, and the latest attempt. An implicit one's is 0.
        """
        if generation == 0:
            return self.phase is Phase.IMPLICIT or self.generation == 0
        live = max(self.generation, delivering)
        return generation == live or generation >= max(live, self.attempt)

    @property
    def trouble(self) -> str | None:
        return self.error or self.renew_error or self.check_error

    def state(self, now: float) -> str:
        """The phase, or the trouble that an operator would rather see."""
        if self.trouble:
            return "refused" if self.refused else "failing"
        expired = self.phase is Phase.ACTIVE and self.expiry is not None and now >= self.expiry
        return (Phase.PENDING if expired else self.phase).value


class Deliveries(_Stored):
    """What the replicas know of a slot's events."""

    v: int = FORMAT
    at: float  # of the last one
    generation: int = 0  # the highest that has delivered one
    reports: dict[str, int] = {}  # of that generation, by the process that received them
    signals: tuple[str, ...] = ()  # of that generation: each a `Signal`, then a space and any sealed URL


class Notice(_Stored):
    v: int = FORMAT
    at: float


class Watched(_Stored):
    """The network functions of one type, as the `nrf.nf-status` topic last told of them."""

    v: int = FORMAT
    at: float = 0
    digests: dict[str, str] = {}  # a hash of each one's columns, by NF instance id


STATES = (*(phase.value for phase in Phase), "failing", "refused")
