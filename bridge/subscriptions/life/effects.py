"""What the machine asks for, and how each request can turn out."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import Literal, NamedTuple

from bridge.errors import BridgeError
from bridge.nrf.profiles import Instance
from bridge.subscriptions.life.states import Entry, Held, Knowledge, Leftover, Resource
from bridge.subscriptions.wanted.goal import Goal


class Urgency(IntEnum):
    """In the order of their turns at a producer."""

    FIRST_READ = 0  # at a producer: once it has shown one subscription, all its 404s count
    RENEWAL = 1
    CHANGE = 2
    SUSPICION = 3  # a read-back, when there is reason to think that the subscription is gone
    RETRY = 4
    ROUTINE = 5  # any other read-back
    FLEET_ROUTINE = 6  # apart, so that a fleet does not delay the others' read-backs


@dataclass(frozen=True, slots=True)
class Effect:
    urgency: Urgency


@dataclass(frozen=True, slots=True)
class Delete(Effect):
    leftover: Leftover


@dataclass(frozen=True, slots=True)
class Towards(Effect):
    goal: Goal
    entry: Entry  # the slot's, or that of one of its parts, when the effect was asked for
    producer: Knowledge


@dataclass(frozen=True, slots=True)
class Post(Towards):
    reason: str
    seamless: bool = False  # a live predecessor has made the immediate reports


@dataclass(frozen=True, slots=True)
class About(Towards):
    held: Held


@dataclass(frozen=True, slots=True)
class Read(About):
    pass


@dataclass(frozen=True, slots=True)
class Put(About):
    """Change it in place: with PUT, or with the one PATCH that mutes or unmutes it."""


@dataclass(frozen=True, slots=True)
class Renew(About):
    pass


@dataclass(frozen=True, slots=True)
class Locate(Towards):
    """Find out whose the URL in a signal is, and whether we may dial it. That takes no request."""

    signal: str


class Grant(NamedTuple):
    """What an answer says of the subscription."""

    expiry: float | None = None  # by the producer's clock
    lifetime: float | None = None  # from `timed_at` until then; None if that seems to be past
    features: str | None = None
    events: tuple[str, ...] = ()  # that it shows; an AMF refuses one by leaving it out
    known: bool = True  # False for an answer that does not show the subscription, such as a 204
    clock_ahead: float = 0  # how far the producer's clock is ahead of ours, as far as the answer shows
    timed_at: float | None = None  # when the answer came, if not now: it may have waited for Kafka


@dataclass(frozen=True, slots=True)
class Outcome:
    pass


@dataclass(frozen=True, slots=True)
class Granted(Outcome):
    """The producer has the subscription."""

    resource: Resource | None
    grant: Grant
    asked_at: float
    remark: str | None = None
    at: Instance | None = None  # of a POST: the discovered producer that took it


@dataclass(frozen=True, slots=True)
class Missing(Outcome):
    """A 404, or somebody else's subscription at the URL."""

    surely: bool  # the producer itself has said so. A bare 404 may be a proxy's, or mean "no such method".


@dataclass(frozen=True, slots=True)
class Unreadable(Outcome):
    """The producer refuses to show a subscription."""

    error: BridgeError
    for_good: bool


@dataclass(frozen=True, slots=True)
class Unserved(Outcome):
    """Every producer that was asked has said that it does not serve the UE."""


@dataclass(frozen=True, slots=True)
class Located(Outcome):
    resource: Resource
    at: Instance | None  # the listed producer whose URL it is


@dataclass(frozen=True, slots=True)
class Deleted(Outcome):
    surely: bool = True  # False after a bare 404, which may be a proxy's


@dataclass(frozen=True, slots=True)
class Failed(Outcome):
    error: BridgeError


class News(NamedTuple):
    """A line for the log. An `incident` is also shown for a while as a warning."""

    level: Literal["info", "warning", "error", "incident"]
    event: str
    details: Mapping[str, object] = {}


class Step(NamedTuple):
    """What the machine decides. The entry is stored first, and the effect is performed once it has been."""

    entry: Entry | None  # None if the slot is to be forgotten
    effect: Effect | None = None
    news: tuple[News, ...] = ()
