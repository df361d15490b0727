"""Bytes in, records out: the samples, each kind of repair, and what is refused."""

import json
import uuid
from datetime import UTC, datetime
from pathlib import Path

import jiter
import pytest

from bridge.avro.framing import read_single_object
from bridge.errors import Problem
from bridge.services.terms import Scope
from tests.support.decoding import NOON, SUPI, decode, established, path_change, row, rows
from tests.support.examples import notification
from tests.support.laws import holds, spelled_out

SAMPLES = sorted((Path(__file__).parents[1] / "samples" / "notifications").glob("*.json"))
NOON_UTC = datetime(2025, 1, 15, 12, tzinfo=UTC)


def event(name, **attributes):
    return {"event": name, "timeStamp": NOON, **attributes}


def with_raw(text):
    """A notification whose event ends with JSON that Python would not write."""
    return (
        json.dumps(notification("smf", established(MARK=0)))
        .replace('"MARK": 0', text)
        .encode("utf-8", "surrogateescape")
    )


def refusal(body, **source):
    with pytest.raises(Problem) as caught:
        decode(body, **source)
    return caught.value


@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: path.stem)
def test_sample_gives_its_records(path):
    sample = json.loads(path.read_text())
    records = decode(sample["body"], **sample["producer"]).records
    for record, expected in zip(records, sample["records"], strict=True):
        columns = read_single_object(record.value)
        assert record.topic == expected["topic"]
        assert record.key.decode() == expected.get("key", "sub")
        assert holds(columns, expected["columns"])
        assert set(expected["extensions"]) <= columns["extensions"].keys()
        assert set(expected["deviations"]) <= columns["deviations"].keys()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2025-01-15T20:00:00+08:00", NOON_UTC),
        ("2025-01-15T06:30:00-05:30", NOON_UTC),
        ("2025-01-15t12:00:00z", NOON_UTC),
        ("2025-01-15T12:00:00-00:00", NOON_UTC),
        ("2025-01-15T12:00:00.123456789Z", NOON_UTC.replace(microsecond=123456)),
        ("2025-01-15T12:00:00.5Z", NOON_UTC.replace(microsecond=500000)),
        ("2016-12-31T23:59:60Z", datetime(2016, 12, 31, 23, 59, 59, 999999, UTC)),
        ("2017-01-01T07:59:60.25+08:00", datetime(2016, 12, 31, 23, 59, 59, 999999, UTC)),
        ("1969-12-31T23:59:59Z", datetime(1969, 12, 31, 23, 59, 59, tzinfo=UTC)),
    ],
)
def test_every_rfc_3339_spelling_is_valid(text, expected):
    record = row(established(timeStamp=text), strict=True)
    assert (record["timeStamp"], record["deviations"]) == (expected, {})


@pytest.mark.parametrize(
    ("name", "sent", "column"),
    [
        ("timeStamp", "1736942400", NOON_UTC),
        ("timeStamp", 1736942400, NOON_UTC),
        ("timeStamp", 1736942400.25, NOON_UTC.replace(microsecond=250000)),
        ("timeStamp", "3945931200", NOON_UTC),
        ("timeStamp", "2025-01-15 12:00:00Z", NOON_UTC),
        ("timeStamp", "2025-01-15T13:00:00+0100", NOON_UTC),
        ("timeStamp", "2025-01-15T12:00:00", None),
        ("timeStamp", "2025-02-30T12:00:00Z", None),
        ("timeStamp", "0001-01-01T00:00:00+01:00", None),
        ("timeStamp", "1736942400000", None),
        ("timeStamp", "20250115", None),
        ("timeStamp", 0, None),
        ("timeStamp", None, None),
        ("supi", "001010000000001", SUPI),
        ("supi", 208930000000001, "imsi-208930000000001"),
        ("supi", 1010000000001, None),
        ("supi", "", None),
        ("gpsi", "+999000000001", "msisdn-999000000001"),
        ("pduSeId", "5", 5),
        ("pduSeId", 5.0, 5),
        ("pduSeId", [5], 5),
        ("pduSeId", 5.5, None),
        ("pduSeId", 256, None),
        ("pduSeId", True, None),
        ("pduSeId", "five", None),
        ("pduSessType", 1, None),
        ("dnn", 12, "12"),
        ("dnn", {"name": "internet"}, None),
        ("dnn", "inter\ud800net", None),
        ("ipv4Addr", "10.45.0.256", None),
        ("ipv4Addr", "10.45.0.2\n", None),
        ("ipv6Prefixes", "2001:db8::/64", ["2001:db8::/64"]),
        ("ipv6Prefixes", [], None),
        ("snssai", [{"sst": 1}], {"sst": 1, "sd": None}),
        ("snssai", [{"sst": 1}, {"sst": 2}], None),
        ("snssai", None, None),
    ],
)
def test_invalid_value_is_repaired_or_null_and_is_listed(name, sent, column):
    record = row(established(**{name: sent}))
    assert record[name] == column
    assert {pointer: json.loads(text) for pointer, text in record["deviations"].items()} == {
        f"/{name}": spelled_out(sent)
    }


def test_repairs_work_at_any_depth_and_in_any_api():
    comms = [{"startTime": "1736942400", "endTime": NOON, "ulVol": "7", "dlVol": 2**63}]
    info = {"appId": "a", "supi": "001010000000001", "comms": comms}
    record = row(event("UE_COMM", ueCommInfos=info), "af")
    repaired = {"startTime": NOON, "ulVol": 7, "dlVol": None}
    assert holds(record["ueCommInfos"], [{"supi": SUPI, "comms": [repaired]}])
    assert record["deviations"]["/ueCommInfos/comms/0/dlVol"] == str(2**63)


def test_spellings_with_one_reading_are_repaired():
    assert row(established(ipv6Addrs=["2001:0DB8::0001"]))["ipv6Addrs"] == ["2001:db8::1"]
    assert row(path_change(ueMac="00:11:22:aa:bb:cc"))["ueMac"] == "00-11-22-aa-bb-cc"
    assert row(event("AC_TY_CH", accType="3gpp_access"))["accType"] == "3GPP_ACCESS"
    assert row(event("QOS_MON", ulDataRate=1000, pdmf="true"))["ulDataRate"] == "1000 bps"
    assert holds(row(event("PLMN_CH", plmnId={"mcc": 208, "mnc": 93}))["plmnId"], {"mcc": "208", "mnc": None})


def test_invalid_item_keeps_the_place_of_the_others():
    record = row(event("QOS_MON", ulDelays=[1, "x", 3]))
    assert (record["ulDelays"], record["deviations"]) == ([1, None, 3], {"/ulDelays/1": '"x"'})


def test_both_names_and_both_shapes_are_valid_where_text_and_openapi_differ():
    window = {"startTime": NOON, "stopTime": NOON}
    from_smf = {"smNasType": "r", "timeStamp": NOON, "appliedSmccType": "DNN_CC"}
    from_ue = {"smNasType": "q", "timeStamp": NOON}
    by_text = {"smNasFromUe": [from_ue], "smNasFromSmf": [from_smf | {"backOffTimer": 9}]}
    by_openapi = {"smNasFromUe": from_ue, "smNasFromSmf": from_smf | {"backoffTimer": 9}}
    for attributes in (by_text, by_openapi):
        record = row(event("SMCC_EXP", dnn="internet", timeWindow=window, **attributes), strict=True)
        assert holds(record, {"smNasFromUe": [from_ue], "smNasFromSmf": [{"backoffTimer": 9}]})
        assert record["extensions"] == {}
    record = row(
        event("DISPERSION", transacInfos=[{"transaction": 1, "transMetrics": ["PDU_SES_EST"]}]), strict=True
    )
    assert record["transacInfos"][0]["transacMetrics"] == ["PDU_SES_EST"]


@pytest.mark.parametrize(
    ("sent", "missing"),
    [
        (event("AC_TY_CH"), ["/accType"]),
        (event("UP_PATH_CH"), ["/dnaiChgType"]),
        (event("PDU_SES_REL"), ["/pduSeId"]),
        (event("PDU_SES_EST"), ["/pduSeId", "/dnn", "/pduSessType"]),
        (event("UE_IP_CH"), ["/adIpv4Addr"]),
        (event("DDDS", dddStatus="BUFFERED", dddTraDescriptor={}), ["/maxWaitTime"]),
        (event("DDDS", dddStatus="DISCARDED", dddTraDescriptor={}), []),
        (event("WLAN_INFO", bssId="b"), ["/startWlan"]),
        (event("PLMN_CH", plmnId={"mcc": "001"}), ["/plmnId/mnc"]),
        ({"event": "QOS_MON", "pdmf": True}, ["/timeStamp"]),
    ],
)
def test_missing_mandatory_and_conditional_attributes_are_listed_as_empty(sent, missing):
    assert row(sent)["deviations"] == dict.fromkeys(missing, "")


def test_what_an_event_must_carry_depends_on_whom_the_subscription_covers():
    flow = event("QFI_ALLOC", qfi=1, appId="a", dnn="internet", snssai={"sst": 1})
    assert row(flow, scope=Scope.MANY)["deviations"] == {"/supi": "", "/pduSeId": ""}
    assert row(flow, scope=Scope.UE, supi=SUPI)["deviations"] == {"/pduSeId": ""}
    assert row(flow, scope=Scope.SESSION, supi=SUPI)["deviations"] == {}


def test_identity_is_filled_in_only_where_the_event_names_no_other_ue():
    mine = {"scope": Scope.UE, "gpsi": "msisdn-999000000001"}
    assert row(event("QOS_MON"), **mine)["gpsi"] == "msisdn-999000000001"
    assert holds(row(event("QOS_MON", supi=SUPI), **mine), {"supi": SUPI, "gpsi": None})
    assert row(event("QOS_MON", gpsi=7), **mine)["gpsi"] is None


@pytest.mark.parametrize(
    ("sent", "key"),
    [
        (established(gpsi="msisdn-999000000001"), SUPI),
        (established(supi=None, gpsi="msisdn-999000000001"), "msisdn-999000000001"),
        (established(supi=None), "10.45.0.2"),
        (event("PDU_SES_REL", ipv6Prefixes=["2001:db8::/64"]), "2001:db8::/64"),
        (event("DISPERSION", ueIpAddr={"ipv6Addr": "2001:db8::1"}), "2001:db8::1"),
        (event("QOS_MON"), "sub"),
    ],
)
def test_key_is_the_best_identity_there_is(sent, key):
    assert decode(notification("smf", sent)).records[0].key == key.encode()


def test_unknown_attributes_and_values_are_kept_and_are_not_deviations():
    sent = established(
        pduSessType="FUTURE", snssai={"sst": 1, "a/b~": [1]}, ratType="NR", eventId="theirs", fiveQi=1
    )
    record = row(sent, strict=True)
    assert record["pduSessType"] == "FUTURE"
    assert record["extensions"] == {
        "/snssai/a~1b~0": "[1]",
        "/ratType": '"NR"',
        "/eventId": '"theirs"',
        "/fiveQi": "1",
    }
    assert record["eventId"] != "theirs"


def test_topic_never_comes_from_input():
    names = ["../../x", "pdu_ses", "OTHER"]
    records = decode(notification("smf", *map(event, names))).records
    assert [record.topic for record in records] == ["smf.other"] * 3
    assert [read_single_object(record.value)["event"] for record in records] == names


def test_identical_events_get_different_uuids():
    body = notification("smf", established(), established())
    ids = [record["eventId"] for record in rows(body) + rows(body)]
    assert len(set(ids)) == 4
    assert {uuid.UUID(name).version for name in ids} == {4}


@pytest.mark.parametrize(
    "number", ["0.1234567890123456789012345", "1E+400", "9" * 5000, "1e99999999999999999999999"]
)
def test_numbers_are_kept_digit_for_digit(number):
    (record,) = rows(with_raw(f'"x": {number}, "snssai": {{"sst": {number}}}'))
    assert record["extensions"]["/x"] == record["deviations"]["/snssai/sst"] == number
    assert record["snssai"]["sst"] is None


def test_repeated_name_loses_neither_value():
    (record,) = rows(with_raw('"dnn": "ims", "pduSeId": 5, "x": {"a": 1, "a": 2}'))
    assert holds(record, {"dnn": None, "pduSeId": 5})
    assert record["deviations"] == {"/dnn": '["internet","ims"]', "/pduSeId": "[5,5]"}
    assert record["extensions"] == {"/x": '{"a":1,"a":2}'}


def test_broken_unicode_costs_only_its_own_value():
    (record,) = rows(with_raw('"gpsi": "caf\udce9", "\\ud800": "\\udc00"'))
    assert holds(record, {"supi": SUPI, "gpsi": None})
    assert record["deviations"] == {"/gpsi": r'"caf\\udce9"', "/~ud800": r'"\\udc00"'}
    assert record["extensions"] == {"/~ud800": r'"\\udc00"'}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_byte_order_mark_is_accepted(encoding):
    assert rows(json.dumps(notification("smf", established())).encode(encoding))[0]["supi"] == SUPI


def test_depth_32_is_the_limit():
    assert rows(with_raw('"x": ' + "[" * 29 + "]" * 29))
    for depth in (30, 500, 100_000):
        assert "deeper than 32" in refusal(with_raw('"x": ' + "[" * depth + "]" * depth)).detail
    deep = json.loads("[" * 32 + "]" * 32)
    assert refusal(notification("smf", established(), x=deep)).status == 400


def test_odd_event_never_costs_its_neighbours():
    flooded = event("QOS_MON", ulDelays=[None] * 30_000)
    decoded = decode(
        notification("smf", 7, established(), {"timeStamp": NOON}, {"event": []}, flooded, established())
    )
    assert (len(decoded.records), list(decoded.unusable)) == (2, [0, 2, 3, 4])


def test_faults_of_the_notification_are_listed_in_its_records():
    (record,) = rows({"eventNotifs": path_change(), "ackUri": 5.5})
    assert holds(record, {"notifId": None, "ackToken": None})
    assert record["deviations"].keys() == {"/notifId", "/ackUri", "/eventNotifs"}


def test_upf_sampling_ratio_reaches_each_record():
    item = {"eventType": "QOS_MONITORING", "timeStamp": NOON, "ueIpv4Addr": "10.45.0.2"}
    item["qosMonitoringMeasurement"] = {"dlPacketDelay": 4}
    (record,) = rows({"notificationItems": [item], "achievedSampRatio": 10}, strict=True)
    assert record["achievedSampRatio"] == 10


@pytest.mark.parametrize(
    ("body", "cause", "param"),
    [
        (b"", "INVALID_MSG_FORMAT", None),
        (b"{", "INVALID_MSG_FORMAT", None),
        (b'{"eventNotifs": NaN}', "INVALID_MSG_FORMAT", None),
        (b"[]", "INVALID_MSG_FORMAT", None),
        ({"notifId": "n"}, "MANDATORY_IE_MISSING", "/eventNotifs"),
        ({"eventNotifs": []}, "MANDATORY_IE_INCORRECT", "/eventNotifs"),
        ({"eventNotifs": [{}]}, "MANDATORY_IE_MISSING", "/eventNotifs/0/event"),
        ({"eventNotifs": ["x"]}, "MANDATORY_IE_INCORRECT", "/eventNotifs/0"),
    ],
)
def test_body_with_no_usable_event_is_refused_with_its_cause(body, cause, param):
    problem = refusal(body)
    assert (problem.status, problem.cause) == (400, cause)
    assert [pointer for pointer, _ in problem.invalid] == ([param] if param else [])


@pytest.mark.parametrize(
    ("bad", "cause", "param"),
    [
        (event("UP_PATH_CH"), "MANDATORY_IE_MISSING", "/eventNotifs/1/dnaiChgType"),
        (established(timeStamp="1736942400"), "MANDATORY_IE_INCORRECT", "/eventNotifs/1/timeStamp"),
        (established(snssai={"sst": 300}), "OPTIONAL_IE_INCORRECT", "/eventNotifs/1/snssai/sst"),
        ("x", "MANDATORY_IE_INCORRECT", "/eventNotifs/1"),
    ],
)
def test_strict_refuses_the_whole_notification(bad, cause, param):
    problem = refusal(notification("smf", established(), bad), strict=True)
    assert (problem.cause, problem.invalid[0][0]) == (cause, param)


def test_records_cannot_outgrow_their_body_without_end():
    assert refusal({"notifId": "n" * 4000, "eventNotifs": [{"event": "X"}] * 5000}).status == 413


@pytest.mark.parametrize(
    ("name", "sent", "column"),
    [
        ("supi", "1010000000001", SUPI),
        ("supi", SUPI, SUPI),
        ("snssai", {"sst": 1, "sd": "123456"}, {"sd": "01E240"}),
        ("snssai", {"sst": 1, "sd": 123}, {"sd": "00007B"}),
        ("snssai", {"sst": 1, "sd": "000010"}, {"sd": "000010"}),
        ("snssai", {"sst": 1, "sd": "16777216"}, {"sd": None}),
        ("pduSeId", 0, None),
        ("dnn", "\x08internet", "internet"),
        ("dnn", "\x03ims\x06mnc001", "ims.mnc001"),
        ("dnn", "\x03oai.ipv4", "oai.ipv4"),
    ],
)
def test_oai_dialect(name, sent, column):
    assert holds(row(established(**{name: sent}), dialect="oai")[name], column)


def test_oai_readings_apply_at_depth_and_only_in_that_dialect():
    sent = event(
        "DISPERSION", pduSeId=0, transacInfos=[{"transaction": 1, "snssai": {"sst": 1, "sd": "123456"}}]
    )
    assert holds(row(sent, dialect="oai"), {"pduSeId": None, "transacInfos": [{"snssai": {"sd": "01E240"}}]})
    assert holds(row(sent), {"pduSeId": 0, "transacInfos": [{"snssai": {"sd": "123456"}}]})


def test_broken_unicode_in_an_unknown_attribute_becomes_text_that_a_strict_parser_takes():
    (record,) = rows(with_raw(r'"site": {"town": "Malm' + "\udcf6" + r'"}, "path": "C:\\udc"'))
    assert jiter.from_json(record["extensions"]["/site"].encode()) == {"town": r"Malm\udcf6"}
    assert list(record["deviations"]) == ["/site"]


@pytest.mark.parametrize(
    ("attribute", "sent", "column"),
    [
        ("ulThroughput", "640 kbps", "640 Kbps"),
        ("ulThroughput", "8bps", "8 bps"),
        ("ulThroughput", "1.5 Mbit/s", "1.5 Mbps"),
        ("ulThroughput", "640 KBps", None),
        ("ulPacketThroughput", "2Kpps", "2 kpps"),
        ("ulVolume", "1000B", "1000 B"),
        ("ulVolume", "3 KB", "3 kB"),
        ("ulVolume", "3 kb", None),
        ("ulVolume", "3 KiB", None),
    ],
)
def test_quantity_with_one_clear_reading_is_repaired(attribute, sent, column):
    holder = "volumeMeasurement" if "Volume" in attribute else "throughputMeasurement"
    item = {"eventType": "USER_DATA_USAGE_MEASURES", "timeStamp": NOON, "ueIpv4Addr": "10.45.0.2"}
    record = row(item | {"userDataUsageMeasurements": [{holder: {attribute: sent}}]}, "upf")
    assert record["userDataUsageMeasurements"][0][holder][attribute] == column
    assert list(record["deviations"].values()) == [json.dumps(sent)]


@pytest.mark.parametrize(
    ("make", "limit"),
    [
        (lambda: "[" + "0," * 2_100_000 + "0]", "values"),
        (lambda: "[" + "0.5," * 1_100_000 + "0]", "values"),
        (lambda: "[" + "[]," * 500_000 + "0]", "objects and arrays"),
        (lambda: "[" + ",".join(f'{{"{n}":0}}' for n in range(110_000)) + "]", "different names"),
        (
            lambda: "{" + "".join(f'"{n}":{{"a":[{{}}]}},' for n in range(100_001)) + '"":0}',
            "names in one object",
        ),
        (lambda: json.dumps('\\"' + "[,:." * 2_200_000), None),
    ],
)
def test_limits_on_values_count_what_is_outside_strings(make, limit):
    body = with_raw(f'"x": {make()}')
    if limit is None:
        assert len(decode(body).records) == 1
    else:
        assert [
            (p.status, p.detail.endswith(limit)) for p in map(refusal, (body, body.decode().encode("utf-16")))
        ] == [(413, True)] * 2


@pytest.mark.parametrize("name", ["pdu_ses_est", "PDU_SES_EST ", " Pdu-Ses-Est"])
def test_misspelt_event_reaches_its_own_topic_with_a_deviation(name):
    body = notification("smf", established(), established(event=name))
    assert {record.topic for record in decode(body).records} == {"smf.pdu-ses-est"}
    assert [(r["event"], r["deviations"]) for r in rows(body)] == [
        ("PDU_SES_EST", {}),
        ("PDU_SES_EST", {"/event": f'"{name}"'}),
    ]


def test_name_of_an_unknown_attribute_is_never_counted_under_its_own_label():
    event = established(snssai={"sst": 1, SUPI: "\udcff"}, **{SUPI: "\udcff", "\udcff": 1})
    assert sorted(decode(notification("smf", event)).deviations) == ["/*", "/*", "/snssai/*"]
