"""Nnef_EventExposure, TS 29.591: the AF's events, as the NEF passes them on.

Only its OpenAPI was at hand, and not its text. So no feature is offered but those under `features`, and
nothing is a deviation but what the OpenAPI forbids, or TS 29.517 does in a type that the NEF borrows.
"""

from collections.abc import Iterator

from bridge.services import af
from bridge.services.api import Api, Event
from bridge.services.subscribing import Naming, Subscribing, reporting_objections
from bridge.services.terms import Json, Scope, Target, Violation

_RENAMED = {
    "msConsumpRpts": "msConsumpReports",
    "msNetAssistInvs": "msNetAssistInvocation",
    "msDynPlyInvs": "msDynPlyInvocation",
    "msAccesses": "msAccess",
}


def _passed_on(event: Event) -> Event:
    names = event.attributes.replace("!", "").split()
    return Event(event.name, event.doc, " ".join(_RENAMED.get(name, name) for name in names))


def _short_form(events: list[str]) -> Json:
    return {
        "eventsSubs": [{"event": name, "eventFilter": {"tgtUe": {"anyUeId": True}}} for name in events],
        "eventsRepInfo": {"notifMethod": "ON_EVENT_DETECTION"},
    }


def _targets(request: Json) -> list[Json]:
    return [wanted.get("eventFilter", {}).get("tgtUe", {"anyUeId": True}) for wanted in request["eventsSubs"]]


def _violations(request: Json) -> Iterator[Violation]:
    for index, target in enumerate(_targets(request)):
        if not any(target.values()):
            yield ("eventsSubs", index, "eventFilter", "tgtUe"), "selects no UE"
    yield from API.subscribing.reporting_violations(request)


def _target(request: Json) -> Target:
    first, *rest = _targets(request)
    one_ue = first.keys() == {"supis"} and len(first["supis"]) == 1 and all(one == first for one in rest)
    return Target(Scope.UE, first["supis"][0]) if one_ue else Target(Scope.MANY)


API: Api = Api(
    name="nef",
    openapi_file="TS29591_Nnef_EventExposure.yaml",
    notification_type="NefEventExposureNotif",
    event_type="NefEventNotification",
    events=tuple(map(_passed_on, af.API.events)),
    common="event timeStamp",
    conditions=af.API.conditions,
    subscribing=Subscribing(
        nf_type="NEF",
        service_name="nnef-eventexposure",
        request_type="NefEventExposureSubsc",
        events_at="eventsSubs",
        mask_at="suppFeat",
        expiry_at="monDur",
        if_not_found=(
            "Most NEFs have only the northbound API of TS 29.122, which the bridge does not speak: "
            "subscribe at the AMF, SMF or AF itself"
        ),
        reporting_at="eventsRepInfo",
        short_form=_short_form,
        violations=_violations,
        option_features=lambda request: set(),
        target=_target,
        naming=Naming(
            ("eventsSubs", "*", "eventFilter", "tgtUe"),
            "supis",
            None,
            ("interGroupIds", "ueIpAddr", "anyUeId"),
        ),
        objections=lambda request: reporting_objections(request.get("eventsRepInfo", {})),
    ),
)
