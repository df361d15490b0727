"""What the state topic holds.

Format 1: the key `entry/{slot}` has an `Entry` as JSON, and `heard/{slot}` has a `Heard`. `v` is the format.
Fields may be added without raising it; a reader keeps those that it does not know.
"""

from dataclasses import astuple, dataclass, fields
from enum import StrEnum
from typing import Any, Self

from pydantic import BaseModel, ConfigDict

from bridge.events.tokens import Tokens

FORMAT = 1


class Phase(StrEnum):
    PENDING = "pending"
    ACTIVE = "active"
    FINISHED = "finished"
    DELETED = "deleted"
    IMPLICIT = "implicit"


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

    def seal(self, tokens: Tokens) -> str:
        return tokens.seal("resource", list(astuple(self)))

    @classmethod
    def open(cls, tokens: Tokens, sealed: str | None) -> "Resource | None":
        values = tokens.open("resource", sealed or "")
        return None if values is None else cls(*values[: len(fields(cls))])


class Leftover(_Stored):
    """A resource that is no longer wanted and has yet to be deleted."""

    resource: str
    doubtful: bool = False  # the producer may have restarted and given its URL to somebody else
    attempts: int = 0
    retry_at: float = 0


class Entry(_Stored):
    v: int = FORMAT
    slot: str
    subscription: str
    producer: str
    serial: int = 0  # grows with each write, so a late duplicate cannot undo a later one
    phase: Phase = Phase.PENDING

    # The configuration that last had its way.
    asked: str = ""
    revision: float = 0
    withdrawn_at: float = 0  # by `sbi-bridge unsubscribe`

    generation: int = 0  # a notifUri of any lower generation is refused
    attempt: int = 0  # the highest generation that a producer may have been given

    # What the producer confirmed. The first three are those of `Wanted`.
    site: str = ""
    digest: str = ""
    address: str = ""
    resource: str | None = None  # None if the producer gave it no usable URL
    confirmed_at: float = 0
    expiry: float | None = None
    renew_at: float | None = None
    features: str | None = None
    ungranted: tuple[str, ...] = ()  # events whose feature is not among them
    readable: bool | None = None  # whether GET finds it; None until tried
    instance: str | None = None
    instances: tuple[str, ...] = ()
    started: int | None = None

    error: str | None = None  # of the last attempt to create, replace or renew it
    refused: bool = False
    failures: int = 0
    retry_at: float = 0
    check_error: str | None = None
    leftovers: tuple[Leftover, ...] = ()

    def admits(self, generation: int) -> bool:
        """Whether a notifUri of this generation is still good. An implicit subscription's is 0."""
        return generation >= self.generation or (generation == 0 and self.phase is Phase.IMPLICIT)

    @property
    def state(self) -> str:
        """The phase, or the trouble that an operator would rather see."""
        if self.error or self.check_error:
            return "refused" if self.refused else "failing"
        return self.phase.value


class Heard(_Stored):
    """When some replica last had an event, for those subscriptions where the leader needs to know."""

    v: int = FORMAT
    at: float


STATES = (*(phase.value for phase in Phase), "failing", "refused")
