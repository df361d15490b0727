"""Nupf_EventExposure, TS 29.564. The UPF notifies; the subscription is an SMF's UPF_EVENT."""

from collections.abc import Iterator

from bridge.models.rules import AnyOf, Inside
from bridge.services.api import Api, Event, Json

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


API = Api(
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
    addresses=("ueIpv4Addr", "ueIpv6Prefix"),
)
