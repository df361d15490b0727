"""Nupf_EventExposure, TS 29.564. It is subscribed to directly, or through an SMF's UPF_EVENT."""

from collections.abc import Iterator

from bridge.models.rules import AnyOf, Inside
from bridge.services.api import Api, Event
from bridge.services.subscribing import WRAPPED, Naming, Subscribing
from bridge.services.terms import Json, Scope, Target, Violation

_ADDRESSED = (AnyOf(("ueIpv4Addr", "ueIpv6Prefix", "ueMacAddr")),)
_MEASURES = ("volumeMeasurement", "throughputMeasurement", "applicationRelatedInformation")


def event_faults(event: Json) -> Iterator[str]:
    """What is wrong with one UpfEvent of a request (§6.1.6.2.13)."""
    if event["type"] in ("QOS_MONITORING", "TSC_MNGT_INFO"):
        yield f"{event['type']} is set up through PFCP, and cannot be subscribed to"
    if event["type"] == "USER_DATA_USAGE_MEASURES" and "measurementTypes" not in event:
        yield "USER_DATA_USAGE_MEASURES needs measurementTypes"
    filters = event.keys() & {"appIds", "trafficFilters"}
    if len(filters) > 1:
        yield "appIds and trafficFilters exclude each other"
    if filters and event.get("granularityOfMeasurement") == "PER_SESSION":
        yield "PER_SESSION does not go with appIds or trafficFilters"
    suggestion = event.get("reportingSuggestionInfo", {})
    if suggestion.get("reportingUrgency") == "DELAY_TOLERANT" and "reportingTimeInfo" not in suggestion:
        yield "DELAY_TOLERANT needs reportingTimeInfo"


def _short_form(events: list[str]) -> Json:
    volumes = {"USER_DATA_USAGE_MEASURES": {"measurementTypes": ["VOLUME_MEASUREMENT"]}}
    wanted = [
        {"type": name, "granularityOfMeasurement": "PER_SESSION", **volumes.get(name, {})} for name in events
    ]
    mode = {"trigger": "PERIODIC", "repPeriod": 60}
    return {"subscription": {"eventList": wanted, "anyUe": True, "eventReportingMode": mode}}


def _violations(request: Json) -> Iterator[Violation]:
    wanted = request["subscription"]
    if sum(bool(wanted.get(name)) for name in ("ueIpAddress", "supi", "anyUe")) != 1:
        yield ("subscription",), "needs one target: ueIpAddress, supi or anyUe: true"
    for index, event in enumerate(wanted["eventList"]):
        yield from ((("subscription", "eventList", index), fault) for fault in event_faults(event))
    yield from API.subscribing.reporting_violations(request)


def _option_features(request: Json) -> set[int]:
    muting = {"notifFlag", "mutingExcInstructions"} & request["subscription"]["eventReportingMode"].keys()
    return {1} if muting else set()


def _target(request: Json) -> Target:
    wanted = request["subscription"]
    return Target(Scope.MANY) if wanted.get("anyUe") else Target(Scope.UE, wanted.get("supi"))


API: Api = Api(
    name="upf",
    openapi_file="TS29564_Nupf_EventExposure.yaml",
    notification_type="NotificationData",
    event_type="NotificationItem",
    events=(
        Event(
            "QOS_MONITORING",
            "Delay, congestion or rate that the UPF measured.",
            "qosMonitoringMeasurement!",
            _ADDRESSED,
        ),
        Event(
            "USER_DATA_USAGE_MEASURES",
            "Volumes and throughput of a session.",
            "userDataUsageMeasurements!",
            (*_ADDRESSED, Inside("userDataUsageMeasurements", AnyOf(_MEASURES))),
        ),
        Event(
            "USER_DATA_USAGE_TRENDS",
            "Average and peak throughput of a session.",
            "userDataUsageMeasurements!",
            (*_ADDRESSED, Inside("userDataUsageMeasurements", AnyOf(("throughputStatisticsMeasurement",)))),
        ),
        Event(
            "TSC_MNGT_INFO",
            "Management containers for time-sensitive communication.",
            "tscMngtInfo!",
            _ADDRESSED,
        ),
    ),
    common="eventType timeStamp supi gpsi ueIpv4Addr ueIpv6Prefix ueMacAddr dnn snssai startTime",
    events_at="notificationItems",
    name_at="eventType",
    notif_id_at="correlationId",
    notif_id_required=False,
    inherited=("achievedSampRatio",),
    uri_at="eventNotifyUri",
    addresses=("ueIpv4Addr", "ueIpv6Prefix"),
    subscribing=Subscribing(
        nf_type="UPF",
        service_name="nupf-ee",
        request_type="CreateEventSubscription",
        layout=WRAPPED,
        collection="/ee-subscriptions",
        events_at="eventList",
        event_name_at="type",
        mask_at="supportedFeatures",
        expiry_at="expiry",
        reporting_at="eventReportingMode",
        short_form=_short_form,
        violations=_violations,
        option_features=_option_features,
        target=_target,
        naming=Naming(("subscription",), "supi", None, ("gpsi", "pei", "ueIpAddress", "anyUe")),
    ),
)
