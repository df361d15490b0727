"""What the state topic holds.

A *slot* is one subscription at one producer's address: the subscription's name, or `name@apiRoot` where the
producer is discovered. For one UE of a fleet, `#` and a keyed hash follow the name. A subscription that
follows one UE from AMF to AMF has no address in its slot. A *generation* numbers a slot's notifUris.

Format 1 has these keys, each with a JSON value whose `v` is the format:

- `entry/{slot}`: an `Entry`, written by the leader.
- `heard/{slot}`: a `Deliveries`, written by any replica.
- `notice/{name}`: a `Notice`, from one process to all.
- `watched/{nfType}`: a `Watched`, written by the leader.

Keys and fields may be added without raising `v`. A reader skips such keys, and keeps such fields.
"""

from dataclasses import dataclass, fields
from enum import StrEnum
from functools import lru_cache
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, model_validator

from bridge.events.tokens import Tokens
from bridge.services.terms import Json

FORMAT = 1
WAITING = "waiting"

UNSUBSCRIBED = "unsubscribed"  # a notice: `sbi-bridge unsubscribe` has run
FLEET_KEY = "fleet-key"  # a notice: it holds the key of the hashes that stand for UEs in slots
CLAIM = "claim"  # a notice: which deployment has these topics
OUTSIDER = "outsider"  # a notice: another deployment is running with the same prefix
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
        """A copy with these changes."""
        changed = self.model_copy(update=changes)
        changed.model_fields_set.clear()  # nothing reads pydantic's set, and it doubles an entry's size
        return changed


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
    location: str | None = None  # that the producer gave, if `url` is that with the host replaced by its own

    def seal(self, tokens: Tokens) -> str:
        return tokens.seal("resource", list(vars(self).values())[: None if self.location else -1])

    @staticmethod
    def open(tokens: Tokens, sealed: str | None) -> "Resource | None":
        return _opened(tokens, tokens.rotations, sealed) if sealed else None


@lru_cache(256)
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


class Part(_Stored):
    """What a group's subscription has become at another AMF, to which some of its UEs moved."""

    resource: str
    generation: int  # of the notifUri that it reports to
    digest: str = ""  # of the request that it holds
    posted: bool = False  # by us, and so for the whole group
    tend_at: float = 0  # when it is next extended, which also reads it back
    renew_at: float | None = None  # by when it is made again, if it cannot be extended
    error: str | None = None
    failures: int = 0


# An entry's fields, by what they are for. The stored JSON has them all side by side.


class _Identity(_Stored):
    """Which slot it is, and where that stands in its life."""

    v: int = FORMAT
    slot: str
    subscription: str
    producer: str
    serial: int = 0  # grows with each write, so a late duplicate cannot undo a later one
    phase: Phase = Phase.PENDING
    cause: str = ""  # a `Cause`, from the last step that could change what it covers


class _Order(_Stored):
    """The configuration that the leader last acted on, whether or not the producer granted it."""

    asked: str = ""  # its `Terms.key`
    revision: float = 0  # the time of its file
    query: str = ""  # a hash of its discovery query
    withdrawn_at: float = 0  # by `sbi-bridge unsubscribe`


class _Attempt(_Stored):
    """Requests whose outcome may be unknown. Each is noted before it is sent, since the leader may die."""

    attempt: int = 0  # the highest generation that a producer may have been given
    attempted: Terms | None = None  # what that POST asked for, until it is answered
    unanswered: int = 0  # POSTs in a row that may each have left a subscription behind
    origin: str | None = None  # the producer's apiRoot, sealed
    unsure: bool = False  # a PUT went unanswered, so the producer may hold other terms than we think


class _Confirmation(Terms):
    """The subscription that the producer holds, with its terms."""

    generation: int = 0
    resource: str | None = None  # None if the producer gave it no usable URL
    confirmed_at: float = 0
    features: str | None = None  # the mask that the producer granted
    ungranted: tuple[str, ...] = ()  # events that the producer left out, or whose feature it did not grant
    seamless: bool = False  # it took over from a live one, and so asked for no immediate reports


class _Lease(_Stored):
    """How long the subscription lasts."""

    expiry: float | None = None
    renew_at: float | None = None
    renewed_at: float = 0
    lifetime: float | None = None  # that this producer last granted
    provisional: bool = False  # its answer was never read, so it may have an expiry that we do not know


class _ReadBack(_Stored):
    """Whether asking the producer can show that the subscription is still there."""

    readable: bool | None = None  # None until tried
    was_readable: bool = False  # whether its predecessor was
    reread: bool = False  # the read was refused for a reason that may pass
    suspected_at: float = 0  # when it was last taken for lost on weak evidence, which must not recur often


class _Whereabouts(_Stored):
    """Which instances of the producer hold it."""

    # What the NRF said of the producer when the subscription was made there, or moved there.
    instance: str | None = None
    instances: tuple[str, ...] = ()  # every id that it has listed at this address
    started: int | None = None  # its recoveryTime
    home: str | None = None  # the apiRoot of the AMF that last served its UE, sealed
    parts: tuple[Part, ...] = ()
    handled_signals: tuple[str, ...] = ()  # those of `Deliveries.signals` that have been acted on


class _Trouble(_Stored):
    """What failed last, and when it is tried again."""

    error: str | None = None  # of the last attempt to create or replace it
    refused: bool = False  # whether `error` is the producer's final word
    waiting: bool = False  # no producer serves its UE just now, which is no error
    failures: int = 0  # in a row
    retry_at: float = 0
    renew_error: str | None = None
    check_error: str | None = None
    check_failed_at: float = 0  # when `check_error` began
    remark: str | None = None  # something that the operator should know, though the subscription works


class _Handover(_Stored):
    """What is left of its predecessors."""

    leftovers: tuple[Leftover, ...] = ()
    emptying: tuple[int, ...] = ()  # generations that were muted, and may still be sending what they held
    unmuted_at: float = 0  # when the current one was unmuted, and began to send what it held


class Entry(_Handover, _Trouble, _Whereabouts, _ReadBack, _Lease, _Confirmation, _Attempt, _Order, _Identity):
    """One slot. docs/architecture.md draws its life."""

    @model_validator(mode="before")
    @classmethod
    def _from_branches(cls, stored: Any) -> Any:
        """0.2.0 kept only the sealed resource of each part."""
        if not isinstance(stored, dict) or "branches" not in stored:
            return stored
        terms = {"generation": stored.get("generation", 0), "digest": stored.get("digest", "")}
        rest = {name: value for name, value in stored.items() if name != "branches"}
        parts = [{"resource": sealed, **terms} for sealed in stored["branches"]]
        return rest | {"parts": [*stored.get("parts", ()), *parts]}

    def home_root(self, tokens: Tokens) -> str:
        """`home` unsealed. Empty if there is none, or its secret is gone."""
        return str((tokens.open("home", self.home or "") or [""])[0])

    def admits(self, generation: int, delivering: int = 0) -> bool:
        """Whether a notifUri of this generation is good, given the highest that has delivered an event.

        Good are the newest one that is known to exist, the latest attempt, and those on which a predecessor's
        held reports or a part's events still come. An implicit one's is 0.
        """
        if generation == 0:
            return self.phase is Phase.IMPLICIT or self.generation == 0
        live = max(self.generation, delivering)
        if generation == live or generation >= max(live, self.attempt):
            return True
        return generation in self.emptying or any(part.generation == generation for part in self.parts)

    @property
    def trouble(self) -> str | None:
        of_a_part = next((part.error for part in self.parts if part.error), None)
        return self.error or self.renew_error or self.check_error or of_a_part

    def state(self, now: float) -> str:
        """The phase, or the trouble that an operator would rather see."""
        if self.trouble:
            return "refused" if self.refused else "failing"
        if self.waiting and self.phase is Phase.PENDING:
            return WAITING
        expired = self.phase is Phase.ACTIVE and self.expiry is not None and now >= self.expiry
        return (Phase.PENDING if expired else self.phase).value


class Deliveries(_Stored):
    """What the replicas know of a slot's events."""

    v: int = FORMAT
    at: float  # of the last one
    generation: int = 0  # the highest that has delivered one
    reports: dict[str, int] = {}  # of that generation, by the process that received them
    signals: tuple[str, ...] = ()  # of that generation: each a `Signal`, then a space and any sealed URL
    earlier_at: float = 0  # of the last one from an earlier generation


class Notice(_Stored):
    v: int = FORMAT
    at: float
    sealed: str | None = None
    public_url: str | None = None  # of its writer. It is only shown and compared, never dialled.


class Watched(_Stored):
    """The network functions of one type, as the `nrf.nf-status` topic last told of them."""

    v: int = FORMAT
    at: float = 0
    digests: dict[str, str] = {}  # a hash of each one's columns, by NF instance id


STATES = (*(phase.value for phase in Phase), WAITING, "failing", "refused")
