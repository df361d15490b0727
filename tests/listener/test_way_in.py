"""What lies between a request and its records: copied headers, probes, and costly bodies."""

import asyncio
import gc
import gzip
import json
import weakref
from datetime import timedelta
from unittest.mock import Mock

import pytest

from bridge.client import Client
from bridge.config.settings import Limits
from bridge.events.headers import copied
from bridge.listener.http1 import Http1
from bridge.listener.intake import Intake
from bridge.listener.notify import NotifyHandler, Routing
from bridge.sandbox.waiting import free_port, until
from tests.listener.senders import Sender
from tests.listener.test_books import counted, target_of
from tests.listener.test_http2 import megabytes
from tests.support.decoding import established
from tests.support.examples import notification
from tests.support.world import JSON, cli, metric, notif_uri, post, status_becomes, transport
from tools.pki import Authority

TRACE = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"
SENT = {"traceparent": TRACE, "3gpp-sbi-correlation-info": "imsi-001010000000001"}


async def test_headers_reach_the_consumer_through_the_spool(world, apache):
    bridge = world.prepare(
        kafka={"copy_headers": list(SENT), "bootstrap_servers": f"127.0.0.1:{free_port()}"}
    )
    await bridge.start()
    for http in ("2", "1.1"):
        body, headers = notification("smf", established()), JSON | SENT | {"x-other": "1"}
        assert (await post(notif_uri(bridge), body, headers, via=transport(http))).status == 204
    await bridge.stop()
    bridge.settings["kafka"]["bootstrap_servers"] = world.servers
    bridge.write()
    await bridge.start()
    await bridge.drained()
    assert [dict(m.headers()) for m in world.messages("smf.pdu-ses-est")] == [
        {n: v.encode() for n, v in SENT.items()}
    ] * 2
    async with Client.from_config(bridge.config) as client:
        assert [event.headers async for event in client.events(from_beginning=True, follow=False)] == [
            SENT
        ] * 2


@pytest.mark.parametrize("name", ["Authorization", "cookie", "3gpp-Sbi-Access-Token", "x-api-key"])
async def test_credential_is_not_copied(world, name):
    ran = await cli("check", "-c", world.prepare(kafka={"copy_headers": [name]}).config)
    assert (ran.code, "may hold a credential" in ran.err) == (2, True)


@pytest.mark.parametrize(
    ("sent", "anonymous", "kept", "too_large"),
    [
        (SENT, True, ["traceparent"], 0),
        ({"traceparent": "imsi-001010000000001"}, True, [], 0),
        ({"x-envoy-original-path": "/notify/s/token"}, False, [], 0),
        ({"a": "x" * 900, "b": "x" * 900, "c": "x"}, False, ["a", "c"], 1),
    ],
)
def test_what_is_withheld(sent, anonymous, kept, too_large):
    found, left_out = copied(
        {name.encode(): value.encode() for name, value in sent.items()}, list(sent), anonymous
    )
    assert ([name for name, _ in found], left_out) == (kept, too_large)


async def test_load_balancers_probe_is_answered_and_its_proxy_protocol_named(world):
    bridge = await world.bridge()
    sender = Sender(target_of(bridge), "1.1", "n")
    for opening, status in (
        (b"OPTIONS /readyz HTTP/1.0\r\n\r\n", 200),
        (b"GET /healthz HTTP/1.1\r\nHost: x\r\n\r\n", 200),
        (b"PROXY TCP4 192.0.2.1 192.0.2.2 1 2\r\nGET /readyz HTTP/1.0\r\n\r\n", 400),
        (b"\r\n\r\n\0\r\nQUIT\n\x20\0\0\0", 400),
    ):
        await sender.connect()
        sender.writer.write(opening)
        assert await sender.status() == status
        sender.close()
    assert await counted(bridge) == {"PROXY_PROTOCOL": 2}


async def test_small_body_is_answered_while_gzip_bombs_wait(world):
    bridge, zipped = await world.bridge(), JSON | {"content-encoding": "gzip"}
    bomb, via = gzip.compress(b" " * 30_000_000), transport("2")
    bombs = [asyncio.create_task(post(notif_uri(bridge), bomb, zipped, via=via)) for _ in range(60)]
    await asyncio.wait(bombs, return_when=asyncio.FIRST_COMPLETED)
    small = gzip.compress(json.dumps(notification("smf", established())).encode())
    assert (await post(notif_uri(bridge), small, zipped)).status == 204
    assert not all(each.done() for each in bombs)
    assert {response.status for response in await asyncio.gather(*bombs)} == {413}


async def test_records_count_towards_what_is_in_flight(world):
    limits, kafka = {"body": "1MB", "in_flight": "16MB"}, {"bootstrap_servers": f"127.0.0.1:{free_port()}"}
    bridge, via = await world.bridge(sbi={"limits": limits}, kafka=kafka), transport("2")
    body, before = notification("smf", *[{"event": "QOS_MON"}] * 130, notifId="x" * 7000), megabytes(bridge)
    answers = await asyncio.gather(*(post(notif_uri(bridge), body, via=via) for _ in range(200)))
    assert ({answer.status for answer in answers}, megabytes(bridge) - before < 100) == (
        {204},
        True,
    )  # they are 190


async def test_request_that_crosses_an_eviction_is_published(world):
    bridge = await world.bridge(sbi={"limits": {"connections": 1}})
    evicted, other = (Sender(target_of(bridge), "1.1", mark) for mark in ("evicted", "other"))
    assert (await evicted.request(), await other.request()) == (204, 204)
    await evicted.closed_on()
    evicted.h11 = type(evicted.h11)(evicted.h11.our_role)
    evicted.writer.write(evicted.encoded())
    await world.read("smf.pdu-ses-est", 3)
    evicted.close(), other.close()


async def test_certificate_that_ends_soon_is_a_warning_and_a_metric(world):
    files = Authority(world.directory).issue("bridge", lifetime=timedelta(days=13))
    bridge = await world.bridge(sbi={"tls": files})
    await status_becomes(bridge, lambda status: "sbi.tls.cert ends at" in json.dumps(status["warnings"]))
    await until(lambda: metric(bridge, "sbi_bridge_certificate_expiry_timestamp_seconds"), "the metric")


async def test_refused_connection_is_freed_without_a_garbage_collection():
    limits, closed = Limits(), []
    handler = NotifyHandler(Routing(*[lambda *_: None] * 4), Mock(), limits, "bridge")
    intake = Intake(handler, limits, handler.budget, lambda: None)
    made = weakref.WeakSet()

    def connection():
        made.add(protocol := Http1(intake, limits.headers, "peer", None, lambda _: closed.append(True)))
        return protocol

    gc.disable()
    try:
        async with await asyncio.get_running_loop().create_server(connection, "127.0.0.1") as server:
            for header in (b"content-length: 99000000", b"padding: " + b"x" * 100_000):
                reader, writer = await asyncio.open_connection(*server.sockets[0].getsockname())
                writer.write(b"POST /x HTTP/1.1\r\nhost: x\r\n%s\r\n\r\n" % header)
                assert (await reader.readline()).startswith(b"HTTP/1.1 4")
                writer.close()
            await until(lambda: len(closed) == 2 and not made, "both connections to be freed", 10)
    finally:
        gc.enable()
