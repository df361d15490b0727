"""The `usage` topic's records."""

import json
import uuid
from pathlib import Path

import pytest

from bridge.avro.framing import read_single_object
from bridge.errors import Problem
from bridge.events.decoder import Decoder
from bridge.events.source import Receipt, Source
from bridge.events.tokens import Tokens
from tests.support import laws
from tests.support.decoding import NOON, SUPI, decode, rows
from tests.support.examples import notification

SAMPLES = Path(__file__).parents[1] / "samples"
CAPTURE = [json.loads(line) for line in (SAMPLES / "captures" / "coresim.jsonl").read_text().splitlines()]


def usage(body, service="smf", **source):
    derived = decode(body, service, usage=True, **source).derived
    return [read_single_object(record.value) | {"_key": record.key.decode()} for record in derived]


def measured(*items, **more):
    event = {"eventType": "USER_DATA_USAGE_MEASURES", "timeStamp": NOON, "ueIpv4Addr": "10.45.0.2", **more}
    return notification("upf", event | {"userDataUsageMeasurements": list(items)})


@pytest.mark.parametrize(
    ("sent", "number"),
    [
        *(("1.5 kB", 1500), ("2 GB", 2 * 10**9), ("0.29 TB", 29 * 10**10), ("1000B", 1000), (7, 7)),
        *(
            ("9007199254740993 B", 2**53 + 1),
            ("10000000 TB", None),
            ("many", None),
            ("9" * 5000 + " B", None),
        ),
    ],
)
def test_volume_in_any_shape_is_a_number_or_null(sent, number):
    (record,) = usage(measured({"volumeMeasurement": {"ulVolume": sent, "dlVolume": "1 B"}}))
    assert (record["ulBytes"], record["totalBytes"]) == (number, number and number + 1)


def test_each_measurement_is_a_record_with_a_stable_id_of_its_own():
    items = [
        {"appId": "video", "throughputMeasurement": {"ulThroughput": "1.5 Mbps", "dlThroughput": "640 kbps"}},
        {"applicationRelatedInformation": {"urls": ["http://a"]}},
        {"throughputStatisticsMeasurement": {"dlAverageThroughput": "2 Gbps"}},
    ]
    body = measured(*items, startTime="2025-01-15T11:59:00Z", snssai={"sst": 1, "sd": "00000a"})
    decoder, receipt = Decoder(Tokens(["s"]), 60, usage=True), Receipt.now()
    once, again = (
        decoder.decode(json.dumps(body).encode(), Source("s", "p", "upf"), receipt) for _ in range(2)
    )
    event, first, second = (read_single_object(record.value) for record in once.records + once.derived)
    assert once.derived == again.derived and {record.key for record in once.derived} == {b"10.45.0.2"}
    assert len({uuid.UUID(row["eventId"]) for row in (event, first, second)}) == 3
    shared = {
        "sourceEventId": event["eventId"],
        "source": "upf.user-data-usage-measures",
        "cumulative": False,
    }
    shared |= {"endTime": NOON, "snssai": {"sst": 1, "sd": "00000A"}, "totalBytes": None}
    assert laws.holds(first, shared | {"appId": "video", "ulBitsPerSecond": 1.5e6, "dlBitsPerSecond": 640e3})
    assert laws.holds(second, shared | {"appId": None, "dlBitsPerSecond": 2e9})
    assert decode(body).derived == []


@pytest.mark.parametrize("service", ["af", "nef"])
def test_application_traffic_is_keyed_by_its_own_ue(service):
    period = {"startTime": NOON, "endTime": NOON, "ulVol": 1, "dlVol": 2}
    infos = [
        {"supi": SUPI, "appId": "a", "comms": [period, period]},
        {"interGroupId": "00000001-001-01-01", "appId": "a", "comms": [period]},
        {"supi": "imsi-001010000000002", "appId": "b", "comms": [period, 7]},
    ]
    found = usage(
        notification(service, {"event": "UE_COMM", "timeStamp": NOON, "ueCommInfos": infos}), service
    )
    assert [(r["_key"], r["appId"], r["totalBytes"]) for r in found] == [
        *[(SUPI, "a", 3)] * 2,
        ("imsi-001010000000002", "b", 3),
    ]


def test_oai_counts_the_period_and_coresim_keeps_running_totals():
    sample = json.loads((SAMPLES / "notifications" / "oai-2.0-qos-mon.json").read_text())["body"]
    (record,) = usage(sample, dialect="oai")
    assert laws.holds(record, {"supi": SUPI, "dlBytes": 5 * 10**9, "totalPackets": 30, "cumulative": False})
    bodies = [body for body in CAPTURE if "eventNotifs" in body]
    found = [record for body in bodies for record in usage(body, dialect="coresim")]
    assert (len(found), {record["cumulative"] for record in found}) == (191, {True})
    own = [record["totalBytes"] for record in found if record["supi"] == "imsi-001060000000001"]
    assert own[:3] == [2855800, 5635800, 8342800]
    assert {record["cumulative"] for body in bodies for record in usage(body)} == {None}


@pytest.mark.parametrize(
    "data", [7, {"Usage Report": []}, {"Usage Report": {"Volume": {"Uplink": -1, "Total": "x"}}}]
)
def test_odd_customized_data_gives_no_usage_and_costs_no_event(data):
    body = notification("smf", {"event": "QOS_MON", "timeStamp": NOON, "customized_data": data})
    assert (usage(body), len(rows(body))) == ([], 1)


def test_usage_cannot_multiply_a_body_without_bound():
    with pytest.raises(Problem) as refusal:
        usage(measured(*[{"volumeMeasurement": {"ulNbOfPackets": 1}}] * 5000, dnn="x" * 10_000))
    assert refusal.value.status == 413


def test_every_amf_report_of_the_coresim_capture_gives_a_whole_record():
    bodies = [body for body in CAPTURE if "reportList" in body]
    assert len(bodies) == 113
    for body in bodies:
        (sent,), (record,) = body["reportList"], rows(body, "amf", dialect="coresim")
        assert (record["supi"], record["gpsi"]) == (f"imsi-{sent['supi']}", f"msisdn-{sent['gpsi'][1:]}")
        assert record["timeStamp"].timestamp() == sent["timeStamp"]
        assert (
            record["location"]["nrLocation"]["ncgi"]["nrCellId"]
            == sent["location"]["nrLocation"]["ncgi"]["nrCellId"]
        )
        assert set(record["deviations"]) == {"/timeStamp", "/supi", "/gpsi", "/notifId"}
        laws.nothing_lost(sent, record)
