"""The terms in which an event exposure API is described."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from bridge.models.rules import Rule

Json = dict[str, Any]
Place = tuple[str | int, ...]
Violation = tuple[Place, str]

# Attributes of a subscription that the bridge or the producer supplies.
NOT_CONFIGURED = ("notifId", "notifUri", "subId", "eventNotifs")


class Scope(StrEnum):
    """Whom a subscription covers, which decides what its events may leave out."""

    UNKNOWN = ""
    MANY = "many"
    UE = "ue"
    SESSION = "session"

    __hash__ = str.__hash__  # an enumeration's own is written in Python


@dataclass(frozen=True)
class Target:
    scope: Scope = Scope.UNKNOWN
    supi: str | None = None
    gpsi: str | None = None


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
class Subscribing:
    """How subscriptions are made. Each `…_at` is the name of an attribute of the request."""

    nf_type: str
    service_name: str
    request_type: str
    events_at: str
    mask_at: str
    expiry_at: str
    reporting_at: str | None  # where the reporting options sit, if not at the top
    short_form: Callable[[list[str]], Json]
    violations: Callable[[Json], Iterator[Violation]]
    option_features: Callable[[Json], set[int]]
    target: Callable[[Json], Target]
    alternatives_at: tuple[str, str, str] | None = None  # for our other IPv4, IPv6 and DNS addresses
    collection: str = "/subscriptions"
    patches: bool = False  # it is modified with PATCH, not PUT
    # What the text forbids and 0.1.0 let through. These are warnings, where `violations` are errors.
    objections: Callable[[Json], Iterable[str]] = lambda request: ()
    later_features: Callable[[Json], set[int]] = lambda request: set()  # that 0.1.0 did not offer
    needs_nf_id: Callable[[Json], bool] = lambda request: False
    other_topics: Callable[[Json], Iterable[str]] = lambda request: ()  # beside those of its events

    @property
    def path(self) -> str:
        return f"/{self.service_name}/v1"

    def reporting(self, request: Json) -> Json:
        options = request.get(self.reporting_at) if self.reporting_at else request
        return options if isinstance(options, dict) else {}

    def events(self, request: Json) -> list[str]:
        return [wanted["event"] for wanted in request[self.events_at]]

    def most_reports(self, request: Json) -> int | None:
        options = self.reporting(request)
        return 1 if options.get("notifMethod") == "ONE_TIME" else options.get("maxReportNbr") or None

    def body(self, request: Json, notif_id: str, notif_uri: str, nf_id: str) -> Json:
        """The request with what the bridge supplies."""
        identity = {"nfId": nf_id} if self.needs_nf_id(request) else {}
        return {**identity, **_filled(request, notif_uri), "notifId": notif_id, "notifUri": notif_uri}

    def change(self, request: Json, body: Callable[[Json, str], Json], notif_uri: str) -> tuple[str, Any]:
        """The method and body that make an existing subscription fit this request."""
        return "PUT", body(request, notif_uri)


def _filled(value: Any, notif_uri: str) -> Any:
    """An attribute that is newer than our types may need the notifUri too. It is written as `{notifUri}`."""
    if isinstance(value, dict):
        return {name: _filled(item, notif_uri) for name, item in value.items()}
    if isinstance(value, list):
        return [_filled(item, notif_uri) for item in value]
    return notif_uri if value == "{notifUri}" else value


@dataclass(frozen=True)
class Conditions:
    """What the text of a specification says of a type, beyond or against its OpenAPI."""

    required: str = ""  # attributes, separated by spaces
    optional: str = ""
    rules: tuple[Rule, ...] = ()
    waived: tuple[type, ...] = ()  # kinds of the OpenAPI's rules that the text does not have


def mask_of(features: Iterable[int]) -> int:
    return sum(1 << (number - 1) for number in set(features))


@dataclass(frozen=True)
class Api:
    name: str
    openapi_file: str
    notification_type: str
    event_type: str
    events: tuple[Event, ...]
    common: str  # attributes of every event
    events_at: str = "eventNotifs"
    name_at: str = "event"
    notif_id_at: str = "notifId"
    notif_id_required: bool = True
    inherited: tuple[str, ...] = ()  # attributes of the notification that each of its records gets
    addresses: tuple[str, ...] = ()  # where an event may hold the UE's IP address, best first
    aliases: Mapping[str, str] = field(default_factory=dict)  # the text's name, by the OpenAPI's
    one_or_many: tuple[str, ...] = ()  # an array in the text and an object in the OpenAPI
    relays: Mapping[str, str] = field(default_factory=dict)  # event -> the API that then notifies
    conditions: Mapping[str, Conditions] = field(default_factory=dict)  # by the type's name
    ack_type: str | None = None
    subscribing: Subscribing | None = None

    def event(self, name: str) -> Event | None:
        return next((event for event in self.events if event.name == name), None)

    def topic(self, event: str) -> str:
        return f"{self.name}.{event.lower().replace('_', '-')}"


def reporting_violations(options: Json, place: Place) -> Iterator[Violation]:
    """The rules that all APIs share on how reports are sent."""
    if options.get("notifMethod") == "PERIODIC" and "repPeriod" not in options:
        yield (*place, "notifMethod"), "PERIODIC needs repPeriod"
    if options.get("repPeriod", 1) <= 0:
        yield (*place, "repPeriod"), "must be at least 1 second"
    if "partitionCriteria" in options and "sampRatio" not in options:
        yield (*place, "partitionCriteria"), "needs sampRatio"


def reporting_objections(options: Json) -> Iterator[str]:
    if "notifFlagInstruct" in options and options.get("notifFlag") != "DEACTIVATE":
        yield "notifFlagInstruct goes only with notifFlag: DEACTIVATE"
    if "mutingSetting" in options:
        yield "mutingSetting belongs in an answer"
