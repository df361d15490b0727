"""How an event exposure API is described: its notifications and its events."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum

from bridge.models.rules import Rule
from bridge.services.subscribing import Subscribing
from bridge.services.terms import Json, Scope


class Signal(StrEnum):
    """What a report can say about the subscription that it came under."""

    LAST_REPORT = "last-report"  # of its event
    TERMINATED = "terminated"
    MOVED = "moved"  # to a URL at another producer
    BRANCHED = "branched"  # it goes on here, and also at a URL at another producer


@dataclass(frozen=True)
class Event:
    name: str
    doc: str
    attributes: str = ""  # separated by spaces; `!` marks one that this event must carry
    rules: tuple[Rule, ...] = ()
    features: tuple[int, ...] = ()  # the producer must grant one of these
    scoped: Mapping[Scope, tuple[str, ...]] = field(default_factory=dict)  # mandatory in that scope
    acknowledged: bool = False


OTHER = Event("OTHER", "An event that this version does not know. Its own attributes are in `extensions`.")


@dataclass(frozen=True)
class Conditions:
    """What the text of a specification says of a type, beyond or against its OpenAPI."""

    required: str = ""  # attributes, separated by spaces
    optional: str = ""
    rules: tuple[Rule, ...] = ()
    waived: tuple[type, ...] = ()  # kinds of the OpenAPI's rules that the text does not have


@dataclass(frozen=True)
class Api:
    """One API. Each `…_at` is the name of an attribute of the notification or of its events."""

    name: str
    openapi_file: str
    notification_type: str
    event_type: str
    events: tuple[Event, ...]
    common: str  # attributes of every event
    subscribing: Subscribing
    other: Event = OTHER  # for every name that is not among `events`
    events_at: str = "eventNotifs"
    name_at: str = "event"
    notif_id_at: str = "notifId"
    notif_id_required: bool = True
    inherited: tuple[str, ...] = ()  # attributes of the notification that each of its records gets
    also_kept: tuple[str, ...] = ()  # those that have no column, and go to each record's `extensions`
    uri_at: str | None = None  # set if notifications may come as an array, where each names its own notifUri
    addresses: tuple[str, ...] = ()  # where an event may hold the UE's IP address, best first
    aliases: Mapping[str, str] = field(default_factory=dict)  # the text's name, by the OpenAPI's
    one_or_many: tuple[str, ...] = ()  # an array in the text and an object in the OpenAPI
    relays: Mapping[str, str] = field(default_factory=dict)  # event -> the API that then notifies
    conditions: Mapping[str, Conditions] = field(default_factory=dict)  # by the type's name
    ack_type: str | None = None
    # Reads from a validated event what it says about its subscription, with the URL that it gives.
    signal: Callable[[Json], tuple[Signal, str | None] | None] | None = None

    def event(self, name: str) -> Event | None:
        return next((event for event in self.events if event.name == name), None)

    def topic(self, event: str) -> str:
        return f"{self.name}.{event.lower().replace('_', '-')}"
