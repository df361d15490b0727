"""With pseudonyms on, no identity reaches a topic or the spool, wherever a producer puts it."""

import copy
import json
import random

import pytest

from bridge.avro.framing import read_single_object
from bridge.events.pseudonyms import WITHHELD, Pseudonyms
from bridge.logs import scrub
from bridge.sandbox.function import json_answer
from bridge.sandbox.waiting import free_port
from tests.events.test_properties import EVERY_EVENT, places
from tests.support.decoding import NOON, SUPI, decode, established, path_change, row
from tests.support.examples import name_of, notification
from tests.support.quirks import Endpoint
from tests.support.world import cli, notif_uri, post

SECRET = "known to the operator alone"
HIDING = Pseudonyms(SECRET)
IMSI, NUMBER, IMEI = "001019876543210", "999555123456", "490154203237518"
ADDRESSES = [
    "10.98.76.54",
    "2001:db8:9876::54",
    "2001:db8:9876::/64",
    "02-98-76-54-32-1a",
    "02:98:76:54:32:1A",
]
IDENTITIES = [f"imsi-{IMSI}", IMSI, f"msisdn-{NUMBER}", f"+{NUMBER}", f"imei-{IMEI}", "nai-alice@example.org"]
TRACES = [IMSI[2:], NUMBER, IMEI, "alice", "10.98.76.54", "db8:9876", "98-76-54", "98:76:54"]


def traces_in(*parts):
    everything = b"".join(parts)
    return [trace for trace in TRACES if trace.encode() in everything]


def published(body, api, pseudonyms=HIDING, **source):
    decoded = decode(body, api, usage=True, pseudonyms=pseudonyms, **source)
    return [part for record in decoded.records + decoded.derived for part in (record.key, record.value)]


def planted(event, identity, subscribing):
    """The event with the identity at every place at once."""
    event = copy.deepcopy(event)
    for parent, key in list(places(event)):
        leaf = not isinstance(parent[key], dict | list)
        if subscribing == "unknown" and isinstance(parent, dict):
            parent |= {"vendor": {"deep": [identity]}, identity: 1}
        elif leaf and subscribing != "unknown" and (parent is not event or parent[key] != name_of(event)):
            parent[key] = {
                "value": identity,
                "inside": f"to {identity} 443",
                "invalid": {identity: [identity]},
            }[subscribing]
    return event


@EVERY_EVENT
@pytest.mark.slow
def test_identities_planted_everywhere_reach_no_record(api, event):
    for identity in IDENTITIES + ADDRESSES:
        for subscribing in ("value", "inside", "invalid", "unknown"):
            body = notification(api, planted(event, identity, subscribing)) | {
                "notifId": identity,
                "correlationId": identity,
            }
            body |= {"notifyCorrelationId": identity, "ackUri": f"http://smf/{identity}"}
            assert traces_in(*published(body, api, supi=f"imsi-{IMSI}")) == [], (identity, subscribing)
            assert traces_in(*published(body, api, None))  # the test can fail


@EVERY_EVENT
@pytest.mark.slow
def test_identity_planted_at_each_place_alone_reaches_no_record(api, event):
    dice, event = random.Random(1), copy.deepcopy(event)
    for parent, key in list(places(event)):
        kept, parent[key] = parent[key], dice.choice(IDENTITIES + ADDRESSES)
        assert traces_in(*published(notification(api, event), api)) == [], key
        parent[key] = kept


def test_one_ue_has_one_pseudonym_however_it_is_spelled_and_it_never_changes():
    hidden = "ps-c273504c0e5389211523eeb4"
    assert {HIDING.of(text) for text in (SUPI, SUPI[5:], f" {SUPI}\n")} == {hidden}
    assert row(established(supi=SUPI[5:]), pseudonyms=HIDING)["supi"] == hidden
    assert row(established(supi="1010000000001"), pseudonyms=HIDING, dialect="oai")["supi"] == hidden
    assert row({"event": "UE_COMM", "timeStamp": NOON}, "af", pseudonyms=HIDING, supi=SUPI)["supi"] == hidden
    assert HIDING.of("2001:DB8:0::1") == HIDING.of("2001:db8::1") != Pseudonyms("another").of("2001:db8::1")
    assert HIDING.of("02:00:00:00:00:1A") == HIDING.of("02-00-00-00-00-1a")


def test_what_is_no_identity_stays_and_what_is_withheld_leaves_its_pointer():
    flow = {
        "event": "QFI_ALLOC",
        "timeStamp": NOON,
        "qfi": 5,
        "dnn": "internet.mnc001.mcc001.gprs",
        "vendor": 1,
    }
    record = row(flow | {"flowDescs": ["permit out ip from any to any"], "pduSeId": "x"}, pseudonyms=HIDING)
    assert (record["qfi"], record["dnn"], record["flowDescs"], record["notifId"]) == (
        5,
        flow["dnn"],
        [None],
        None,
    )
    assert record["extensions"] == dict.fromkeys(("/vendor", "/flowDescs/0", "/notifId"), WITHHELD)
    assert record["deviations"] == {"/pduSeId": WITHHELD, "/snssai": ""}


def test_identity_is_not_repaired_into_a_number():
    record = row(
        {"event": "QOS_MON", "timeStamp": NOON, "ulDelays": [IMSI, "7"], "ulDataRate": IMSI},
        pseudonyms=HIDING,
    )
    assert (record["ulDelays"], record["ulDataRate"]) == ([None, 7], None)


def test_addresses_can_be_kept():
    record = row(established(), pseudonyms=Pseudonyms(SECRET, keep_addresses=True))
    assert (record["ipv4Addr"], record["supi"]) == ("10.45.0.2", HIDING.of(SUPI))
    assert row(established(), pseudonyms=HIDING)["ipv4Addr"] == HIDING.of("10.45.0.2")


async def test_spool_holds_no_identity_and_acks_and_replays_still_work(world):
    smf = await world.start(Endpoint())
    away = {"bootstrap_servers": f"127.0.0.1:{free_port()}", "derived_topics": ["usage"]}
    options = {"pseudonyms": {"secret": SECRET}, "kafka": away}
    bridge = await world.bridge({"smf": {"api_root": smf.root, "validation": "lenient"}}, **options)
    ue, report = (
        {"supi": f"imsi-{IMSI}", "gpsi": f"msisdn-{NUMBER}"},
        {"Usage Report": {"Volume": {"Total": 5}}},
    )
    events = [path_change(**ue), {"event": "QOS_MON", "timeStamp": NOON, "customized_data": report, **ue}]
    assert (await post(notif_uri(bridge), notification("smf", *events, ackUri=f"{smf.root}/a"))).status == 204
    assert await bridge.backlog() == 3
    stored = [path.read_bytes() for path in (bridge.config.parent / "spool").iterdir()]
    assert traces_in(*stored) == [] and HIDING.of(IMSI).encode() in b"".join(stored)

    await bridge.stop()
    bridge.settings["kafka"]["bootstrap_servers"] = world.servers
    bridge.settings["producers"]["smf"]["validation"] = "strict"
    bridge.write()
    await bridge.start()
    (event,), (measure,) = await world.read("smf.up-path-ch", 1), await world.read("usage", 1)
    assert event["_key"] == measure["_key"] == (await cli("pseudonym", IMSI, "-c", bridge.config)).out.strip()
    assert (await cli("ack", event["ackToken"], "-c", bridge.config)).code == 0
    assert smf.calls[0].json().items() >= (ue | {"notifId": "n-1"}).items()

    assert (await post(notif_uri(bridge), notification("smf", established(supi=IMSI)))).status == 400
    (letter,) = await world.read("dead-letter", 1)
    assert json.loads(letter["body"])["eventNotifs"][0]["supi"] == IMSI
    bridge.settings["producers"]["smf"]["validation"] = "lenient"
    bridge.write()
    assert (await cli("dead-letters", "replay", "-c", bridge.config)).code == 0
    (replayed,) = world.messages("smf.pdu-ses-est")
    assert read_single_object(replayed.value())["supi"] == event["supi"]


@pytest.mark.parametrize(
    "section", ["pseudonyms:", "pseudonyms: {secret: }", "pseudonyms: {keep_addresses: true}"]
)
async def test_section_without_a_secret_is_an_error_and_never_means_off(world, section):
    config = world.prepare().config
    config.write_text(f"{config.read_text()}{section}\n")
    ran = await cli("check", "-c", config)
    assert (ran.code, "secret" in ran.err) == (2, True)


@pytest.mark.parametrize(
    ("name", "stays"),
    [
        ("dnai-1", True),
        ("chennai-edge", True),
        ("tarmac-2", True),
        ("nai-bob", False),
        ("edge_nai-bob", False),
        ("ueimsi-1", False),
    ],
)
def test_prefix_of_an_identity_is_not_found_inside_a_word(name, stays):
    assert row(path_change(targetDnai=name), pseudonyms=Pseudonyms("s"))["targetDnai"] == (
        name if stays else None
    )
    assert (name in scrub(f"no route to {name}")) == stays


async def test_smfs_refusal_of_an_ack_is_withheld(world):
    said = {"cause": "CONTEXT_NOT_FOUND", "detail": "no session for 10.45.0.2 or 00-00-5e-00-53-01"}
    smf = await world.start(Endpoint(lambda call: json_answer(404, said)))
    bridge = await world.bridge(
        {"smf": {"api_root": smf.root}}, pseudonyms={"secret": "known to the operator"}
    )
    await post(notif_uri(bridge), notification("smf", path_change()) | {"ackUri": f"{smf.root}/ack"})
    (event,) = await world.read("smf.up-path-ch", 1)
    await world.produce("acks", {"ackToken": event["ackToken"], "ackResult": {"afStatus": "SUCCESS"}})
    assert [r["detail"] for r in await world.read("ack-results", 1)] == ["answered 404: CONTEXT_NOT_FOUND"]
