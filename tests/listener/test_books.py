"""Nothing is turned away unseen: the senders' books equal the bridge's."""

import asyncio
import random
import signal
from collections import Counter

import pytest
import trustme
from prometheus_client.parser import text_string_to_metric_families
from yarl import URL

from bridge.listener.http2 import PREFACE
from bridge.sandbox.waiting import free_port, until
from tests.listener import senders
from tests.listener.senders import ACCEPTED, Sender, Target
from tests.listener.test_http2 import PING, SETTINGS, frame, megabytes
from tests.support.decoding import established
from tests.support.examples import notification
from tests.support.quirks import Endpoint
from tests.support.world import cli, metric, notif_uri, post, transport
from tools.pki import Authority

GOAWAY = 7


async def counted(bridge):
    found = Counter()
    for family in text_string_to_metric_families(await bridge.get("/metrics")):
        for sample in family.samples if family.name == "sbi_bridge_refusals" else ():
            found[sample.labels["reason"]] += int(sample.value)
    return +found


def target_of(bridge, **tls):
    return Target(bridge.port, URL(notif_uri(bridge)).path, **tls)


@pytest.mark.parametrize("secure", [False, True], ids=["plain", "tls"])
async def test_senders_that_misbehave_at_random_find_their_books_equal_to_ours(world, secure):
    authority, sbi, tls = Authority(world.directory), {"limits": {"read_timeout": "5s"}}, {}
    if secure:
        sbi["tls"] = authority.issue("bridge") | {"client_ca": authority.ca}
        foreign = Authority(world.directory / "other").issue("smf")
        tls = {"ca": authority.ca, "identity": authority.issue("smf"), "foreign": foreign}
    bridge = await world.bridge(sbi=sbi)
    target, dice, room = target_of(bridge, **tls), random.Random(secure), asyncio.Semaphore(100)
    choices = [
        (http, way)
        for http, own in (("1.1", senders.HTTP1), ("2", senders.HTTP2))
        for way in (*senders.ANY, *own, *(senders.TLS if secure else senders.PLAIN))
    ]
    plays = (
        choices
        + dice.choices(choices, k=300)
        + dice.choices([(h, senders.sound) for h in ("1.1", "2")], k=100)
    )
    dice.shuffle(plays)
    accepted, failures = [], Counter()

    async def play(mark, http, way):
        async with room:
            sender = Sender(target, http, mark)
            try:
                outcome = await way(sender)
            finally:
                sender.close()
        for each in (outcome,) if isinstance(outcome, str) else outcome:
            accepted.append(mark) if each == ACCEPTED else failures.update([each])

    await asyncio.gather(*(play(f"{n}-{way.__name__}", http, way) for n, (http, way) in enumerate(plays)))

    async def all_are_counted():
        return (await counted(bridge)).total() >= failures.total()

    await asyncio.gather(until(all_are_counted, "the bridge's books", 15), return_exceptions=True)
    records = await world.read("smf.pdu-ses-est", len(accepted))
    assert sorted(record["notifId"] for record in records) == sorted(accepted)
    assert dict(await counted(bridge)) == dict(failures)

    status, log = await bridge.status(), bridge.log.read_text()
    (row,) = status["subscriptions"]
    ours = sum(each["count"] for each in status["refusals"] if each["subscription"] == "in")
    assert (row["acceptedEvents"], row["refusedNotifications"]) == (len(accepted), ours)
    assert {each["lastPeer"] for each in status["refusals"]} == {"127.0.0.1"}
    assert [reason for reason in failures if reason not in log] == []
    assert log.count('"reason"') < failures.total() / 2
    assert await metric(bridge, "sbi_bridge_in_flight_bytes") == 0


async def next_frame(reader, kind):
    while True:
        header = await reader.readexactly(9)
        payload = await reader.readexactly(int.from_bytes(header[:3]))
        if header[3] == kind:
            return payload


@pytest.mark.parametrize("http", ["2", "1.1"])
async def test_idle_connections_make_room_and_lock_nobody_out(world, http):
    bridge = await world.bridge(sbi={"limits": {"connections": 20}})
    kept = []
    for _ in range(35):  # as a sender that makes a new client for each notification
        kept.append(sender := Sender(target_of(bridge), http, "n"))
        assert await sender.request() == 204
    if http == "2":
        assert await next_frame(kept[0].reader, GOAWAY)
    await kept[0].closed_on()
    ran = await cli("status", "-c", bridge.config)
    assert (ran.code, "IDLE_EVICTED" in ran.out.splitlines()[0]) == (0, True)
    assert (await counted(bridge)).keys() == {"IDLE_EVICTED"}
    for sender in kept:
        sender.close()


async def test_connection_is_refused_only_if_none_is_idle(world):
    bridge = await world.bridge(sbi={"limits": {"connections": 3, "read_timeout": "2m"}})
    await until(lambda: "this replica manages" in bridge.log.read_text(), "the start")
    busy = [Sender(target_of(bridge), "1.1", "n") for _ in range(3)]
    for sender in busy:
        await sender.connect()
        sender.writer.write(sender.encoded(length=1000, expect="100-continue"))
        assert await sender.status() == 100
    assert await Sender(target_of(bridge), "1.1", "n").request() is None
    assert (
        (await counted(bridge))["CONNECTION_LIMIT"]
        == await metric(bridge, "sbi_bridge_refused_connections_total")
        > 0
    )
    for sender in busy:
        sender.close()


async def test_client_of_an_intermediate_authority_is_admitted(world):
    issuing, home = trustme.CA().create_child_ca(), world.directory
    issuing.cert_pem.write_to_path(home / "issuing.pem")
    issuing.issue_cert("smf.example").private_key_and_cert_chain_pem.write_to_path(home / "smf.pem")
    authority = Authority(home)
    bridge = await world.bridge(
        sbi={"tls": authority.issue("bridge") | {"client_ca": str(home / "issuing.pem")}}
    )
    identity = dict.fromkeys(("cert", "key"), home / "smf.pem")
    assert await Sender(target_of(bridge, ca=authority.ca, identity=identity), "2", "n").request() == 204


async def test_bridges_look_at_its_own_port_is_no_refusal(world):
    authority = Authority(world.directory)
    bridge = await world.bridge(sbi={"tls": authority.issue("bridge") | {"client_ca": authority.ca}})
    assert "ok    this machine" in (await cli("check", "--connect", "-c", bridge.config)).out
    assert await counted(bridge) == {}


async def test_large_bodies_that_get_503_leave_nothing_behind(world):
    kafka = {"bootstrap_servers": f"127.0.0.1:{free_port()}"}
    bridge = await world.bridge(kafka=kafka, spool={"max_size": "1kB", "after": "1ms"})
    body, via = notification("smf", *[established(padding="x" * 40_000)] * 100), transport("1.1")
    peaks = []
    for _ in range(2):
        assert {(await post(notif_uri(bridge), body, via=via)).status for _ in range(20)} == {503}
        peaks.append(megabytes(bridge))
    assert peaks[1] - peaks[0] < 40  # twenty more that stayed would be 160


@pytest.mark.parametrize("http", ["2", "1.1"])
async def test_connection_that_was_open_at_a_stop_gets_its_answer(world, http):
    bridge = await world.bridge()
    kept, waiting = (
        Sender(target_of(bridge), "1.1", "kept"),
        [Sender(target_of(bridge), http, "n") for _ in range(200)],
    )
    assert await kept.request() == 204
    bridge.process.send_signal(signal.SIGSTOP)  # so that the others are still in the kernel's queue
    for sender in waiting:
        await sender.connect()
        sender.writer.write(sender.encoded())
    bridge.process.terminate()
    bridge.process.send_signal(signal.SIGCONT)
    await until(lambda: "stopping" in bridge.log.read_text(), "the stop")
    kept.h11 = type(kept.h11)(kept.h11.our_role)
    kept.writer.write(kept.encoded())
    assert await kept.status() == 204
    await until(lambda: bridge.process.poll() is not None, "the end")
    assert len(await world.read("smf.pdu-ses-est")) == 202


async def test_idle_http2_connection_is_pinged_at_the_configured_interval(world):
    bridge = await world.bridge(sbi={"limits": {"ping_interval": "300ms"}})
    reader, writer = await asyncio.open_connection("127.0.0.1", bridge.port)
    writer.write(PREFACE + frame(SETTINGS))
    for _ in range(2):
        writer.write(frame(PING, 1, 0, await asyncio.wait_for(next_frame(reader, PING), 25)))
    writer.close()
    assert "below the 60 s" in bridge.log.read_text()


@pytest.mark.parametrize("http", ["2", "1.1"])
async def test_handler_that_fails_leaves_no_request_without_an_answer(world, http):
    class Broken(Endpoint):
        def handle(self, requests, respond):
            raise ZeroDivisionError

    endpoint = await world.start(Broken())
    assert (await post(endpoint.root, b"{}", via=transport(http))).status == 500
