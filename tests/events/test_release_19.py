"""What Release 19 adds around events: bundles from the UPF, and the AMF's id."""

import json

import pytest

from bridge.errors import Problem
from bridge.events.source import Source
from bridge.events.tokens import Tokens
from bridge.services.terms import Scope
from tests.support import openapi
from tests.support.decoding import NOON, SECRET, SUPI, decode, rows
from tests.support.world import post

OTHER_SUPI = "imsi-001010000000002"


def usage(address, name="sub", **more):
    measured = {"userDataUsageMeasurements": [{"volumeMeasurement": {"ulVolume": "1 B"}}]}
    item = {"eventType": "USER_DATA_USAGE_MEASURES", "timeStamp": NOON, "ueIpv4Addr": address, **measured}
    return {"correlationId": name, "notificationItems": [item], **more}


@pytest.mark.parametrize("service", ["upf", "smf"])
def test_each_notification_of_a_bundle_is_published(service):
    bundle = [usage("10.0.0.1"), usage("10.0.0.2", achievedSampRatio=50)]
    if openapi.available():
        openapi.check(bundle, openapi.UPF, "ExtNotificationData", "rel19")
    found = rows(bundle, service, strict=True)
    assert [(r["ueIpv4Addr"], r["achievedSampRatio"]) for r in found] == [
        ("10.0.0.1", None),
        ("10.0.0.2", 50),
    ]
    assert len({r["eventId"] for r in found}) == 2


def test_bundled_report_gets_the_ue_of_its_own_subscription_or_none():
    def uri(producer):
        other = Source("other", producer, "upf", 1, scope=Scope.UE, supi=OTHER_SUPI)
        return Tokens([SECRET]).notif_uri("http://bridge", other)

    bundle = [
        usage("10.0.0.1"),
        usage("10.0.0.2", "other", eventNotifyUri=uri("nf")),
        usage("10.0.0.3", "other"),
        usage("10.0.0.4", "other", eventNotifyUri=uri("another producer")),
    ]
    found = rows(bundle, "upf", scope=Scope.UE, supi=SUPI)
    expected = [("sub", SUPI), ("other", OTHER_SUPI), ("sub", None), ("sub", None)]
    assert [(r["subscription"], r["supi"]) for r in found] == expected
    assert "/notify/" not in str(found)


def test_bad_item_of_a_bundle_costs_only_itself():
    decoded = decode([7, usage("10.0.0.1"), {"notificationItems": []}], "upf")
    assert (len(decoded.records), list(decoded.unusable)) == (1, [0, 2])
    with pytest.raises(Problem) as refusal:
        decode([usage("10.0.0.1"), usage("nowhere")], "upf", strict=True)
    assert refusal.value.invalid == [("/1/notificationItems/0/ueIpv4Addr", "is invalid")]


@pytest.mark.parametrize(("body", "service"), [([], "upf"), ([1], "upf"), ([usage("10.0.0.1")], "amf")])
def test_other_arrays_are_refused(body, service):
    with pytest.raises(Problem, match="not a JSON object"):
        decode(body, service)


def test_id_of_the_amf_is_kept_with_each_report():
    report = {"type": "ALTITUDE_REPORT", "timeStamp": NOON, "state": {"active": True}}
    body = {
        "notifyCorrelationId": "a",
        "amfId": "00000000-0000-4000-8000-000000000001",
        "reportList": [report] * 2,
    }
    assert [r["extensions"] for r in rows(body, "amf", strict=True)] == [
        {"/amfId": json.dumps(body["amfId"])}
    ] * 2


async def test_bundle_counts_for_each_subscription_in_it(world):
    upf = await world.producer("upf")
    wanted = {"producer": "upf", "events": ["USER_DATA_USAGE_MEASURES"]}
    bridge = await world.bridge({"upf": {"service": "upf", "api_root": upf.root}}, {"a": wanted, "b": wanted})
    await bridge.subscribed()
    made = [subscription.body["subscription"] for subscription in upf.subscriptions.values()]
    bundle = [usage("10.0.0.1", m["notifyCorrelationId"], eventNotifyUri=m["eventNotifyUri"]) for m in made]
    assert (await post(made[0]["eventNotifyUri"], bundle)).status == 204
    assert {r["subscription"] for r in await world.read("upf.user-data-usage-measures", 2)} == {"a", "b"}
    assert all(row["lastEventAt"] for row in (await bridge.status())["subscriptions"])
