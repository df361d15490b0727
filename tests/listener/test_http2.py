"""HTTP/2 at the level of frames: conformance, floods, flow control and a clean stop."""

import asyncio
import json
import re
import socket
import struct
from contextlib import suppress
from pathlib import Path

import h2.connection
import h2.events
import hpack
import pytest
from yarl import URL

from bridge.config.settings import Limits
from bridge.config.values import Address
from bridge.listener.http2 import PREFACE
from bridge.listener.intake import Budget
from bridge.listener.messages import Answer
from bridge.listener.port import Port, bind
from bridge.sandbox.waiting import free_port, until
from tests.support import fetched
from tests.support.decoding import established
from tests.support.examples import notification
from tests.support.quirks import Endpoint
from tests.support.world import metric, notif_uri, post, run, transport
from tools.pki import Authority

# h2spec tests RFC 7540. libnghttp2 ignores frames on closed streams and PRIORITY frames, without telling us,
# and ends the whole connection when a stream's window overflows.
LIBNGHTTP2_DIFFERS = [
    "closed: Sends a DATA frame after sending RST_STREAM frame",
    "closed: Sends a HEADERS frame after sending RST_STREAM frame",
    "closed: Sends a DATA frame",
    "closed: Sends a HEADERS frame",
    "Sends stream identifier that is numerically smaller than previous",
    "Sends PRIORITY frame that depend on itself",
    "Sends a PRIORITY frame with 0x0 stream identifier",
    "Sends multiple WINDOW_UPDATE frames increasing the flow control window to above 2^31-1 on a stream",
]
BODY = json.dumps(notification("smf", established())).encode()
DATA, HEADERS, RESET, SETTINGS, PING, CONTINUATION = 0, 1, 3, 4, 6, 9
END_STREAM, END_HEADERS = 1, 4


def frame(kind, flags=0, stream=0, payload=b""):
    return len(payload).to_bytes(3) + struct.pack(">BBI", kind, flags, stream) + payload


def fields(path):
    return [
        (":method", "POST"),
        (":path", path),
        (":scheme", "http"),
        (":authority", "x"),
        ("content-type", "application/json"),
    ]


def head(path):
    """A header block that leaves HPACK's table alone, so that it can be sent again and again."""
    return hpack.Encoder().encode([(name, value, True) for name, value in fields(path)])


def megabytes(bridge):
    return (
        int(re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{bridge.process.pid}/status").read_text())[0]) / 1000
    )


@pytest.fixture(scope="module")
async def bridge(shared_world):
    made = await shared_world.bridge(sbi={"limits": {"body": "1MB", "in_flight": "8MB"}})
    assert (await post(notif_uri(made), BODY, via=transport("2"))).status == 204
    return made


@pytest.mark.timeout(600)
async def test_h2spec(world, tmp_path):
    """Over TLS, since on a plain port a wrong preface is rightly taken for HTTP/1.1."""
    program = await fetched.h2spec()
    server = await world.start(
        Endpoint(lambda call: Answer(200, (), b"some text"), tls=Authority(tmp_path).server("a"))
    )
    ran = await run(
        program, "--tls", "--insecure", "-h", "127.0.0.1", "-p", server.address.port, "--timeout", 1
    )
    failures = re.findall(r"^\s*× \d+: (.*)", ran.out.partition("Failures:")[2], re.MULTILINE)  # noqa: RUF001
    # If our answer leaves before h2spec's next frame comes, its "half closed" stream is a closed one.
    failures = [failure.replace("half closed (remote)", "closed") for failure in failures]
    assert (set(failures) - set(LIBNGHTTP2_DIFFERS), "145 tests" in ran.out) == (set(), True), ran.out[-4000:]


FLOODS = {
    "resets": lambda path, n: b"".join(
        frame(HEADERS, END_HEADERS, s, head(path)) + frame(RESET, 0, s, bytes(4))
        for s in range(2000 * n + 1, 2000 * n + 2000, 2)
    ),
    "continuations": lambda path, n: (
        (b"" if n else frame(HEADERS, 0, 1)) + frame(CONTINUATION, 0, 1) * 10_000
    ),
    "pings": lambda path, n: frame(PING, payload=bytes(8)) * 500 * 20,
    "settings": lambda path, n: frame(SETTINGS) * 10_000,
    "empty frames": lambda path, n: (
        (b"" if n else frame(HEADERS, END_HEADERS, 1, head(path))) + frame(DATA, 0, 1) * 10_000
    ),
    "one byte a frame": lambda path, n: (
        (b"" if n else frame(HEADERS, END_HEADERS, 1, head(path))) + frame(DATA, 0, 1, b" ") * 10_000
    ),
    "answers never read": lambda path, n: b"".join(
        frame(HEADERS, END_HEADERS | END_STREAM, s, block)
        for block in [head("/wrong")]
        for s in range(2000 * n + 1, 2000 * n + 2000, 2)
    ),
}


@pytest.mark.parametrize("flood", FLOODS)
async def test_flood_from_a_peer_that_never_reads_leaves_memory_flat_and_others_served(bridge, flood):
    uri, before = notif_uri(bridge), megabytes(bridge)

    def send():
        with socket.create_connection(("127.0.0.1", bridge.port), timeout=2) as peer, suppress(OSError):
            peer.sendall(PREFACE + frame(SETTINGS) + frame(SETTINGS, 1))
            for round_ in range(60):
                peer.sendall(FLOODS[flood](URL(uri).path, round_))

    flooding, served = asyncio.create_task(asyncio.to_thread(send)), set()
    while not (flooding.done() and served):
        served.add((await post(uri, BODY, via=transport("2"))).status)
    await flooding

    async def released():
        return not await metric(bridge, "sbi_bridge_in_flight_bytes")

    await until(released, "the budget to be free again")
    assert (served, megabytes(bridge) - before < 30) == ({204}, True)


class Peer:
    """A client that keeps to flow control."""

    async def connect(self, port):
        self.reader, self.writer = await asyncio.open_connection("127.0.0.1", port)
        self.h2, self.events = h2.connection.H2Connection(), []
        self.h2.initiate_connection()
        await self.round_trip()
        return self

    def request(self, path, body):
        self.h2.send_headers(stream := self.h2.get_next_available_stream_id(), fields(path))
        self.h2.send_data(stream, body, end_stream=True)
        return stream

    async def round_trip(self):
        self.h2.ping(b"12345678")
        await self.wait_for(h2.events.PingAckReceived)

    async def wait_for(self, kind):
        seen = len(self.events)
        while not any(isinstance(event, kind) for event in self.events[seen:]):
            self.writer.write(self.h2.data_to_send())
            data = await self.reader.read(65536)
            assert data, "the connection was closed"
            self.events += self.h2.receive_data(data)

    def statuses(self):
        return [dict(e.headers)[b":status"] for e in self.events if isinstance(e, h2.events.ResponseReceived)]


class Holding:
    """A handler that answers when it is told to."""

    def __init__(self):
        self.held = []

    def screen(self, request):
        pass

    def handle(self, requests, respond):
        self.held += requests
        self.release = lambda: respond([self.held.pop() for _ in list(self.held)], Answer(204))

    def refusal(self, request, problem):
        return Answer(problem.status)

    def dropped(self, reason, peer, detail=""):
        pass


async def test_sender_is_held_back_by_flow_control_and_not_refused_while_answers_are_due():
    number, handler, budget = free_port(), Holding(), Budget(2_000_000)
    port = Port(
        bind(Address("127.0.0.1", number), "test"),
        handler,
        limits=Limits(body="1MB", in_flight="2MB"),
        budget=budget,
    )
    await port.open()
    peer, sent = await Peer().connect(number), 0
    for _ in range(3):
        await peer.round_trip()
        while peer.h2.outbound_flow_control_window >= 16_000:
            sent += bool(peer.request("/", bytes(16_000)))
            await peer.round_trip()
        await peer.round_trip()
        assert 1_000_000 < budget.used < 1_500_000
        handler.release()
    await peer.round_trip()
    assert peer.statuses() == [b"204"] * sent
    peer.writer.close()
    await port.close(1)


async def test_whole_body_is_published_though_its_stream_is_reset_or_the_connection_breaks(
    bridge, shared_world
):
    path, body = (
        URL(notif_uri(bridge)).path,
        json.dumps(notification("smf", established(dnn="reset"))).encode(),
    )
    for after in (frame(RESET, 0, 1, bytes(4)), frame(PING, payload=b"short")):
        with socket.create_connection(("127.0.0.1", bridge.port)) as peer:
            request = frame(HEADERS, END_HEADERS, 1, head(path)) + frame(DATA, END_STREAM, 1, body)
            peer.sendall(PREFACE + frame(SETTINGS) + request + after)
            await asyncio.to_thread(peer.recv, 1)
    await shared_world.read("smf.pdu-ses-est", 2, lambda record: record["dnn"] == "reset")


async def test_stop_says_goaway_twice_and_takes_a_request_that_crossed_the_first(world):
    bridge = await world.bridge()
    reader, writer = await asyncio.open_connection("127.0.0.1", bridge.port)
    writer.write(PREFACE + frame(SETTINGS))

    async def next_of(kind):
        while True:
            header = await reader.readexactly(9)
            payload = await reader.readexactly(int.from_bytes(header[:3]))
            if header[3] == kind:
                return payload

    await next_of(SETTINGS)
    bridge.process.terminate()
    assert (await next_of(7))[:4] == b"\x7f\xff\xff\xff"
    ping, block = await next_of(PING), head(URL(notif_uri(bridge)).path)
    writer.write(
        frame(HEADERS, END_HEADERS, 1, block) + frame(DATA, END_STREAM, 1, BODY) + frame(PING, 1, 0, ping)
    )
    assert (await next_of(7))[:4] == (1).to_bytes(4)
    assert hpack.Decoder().decode(await next_of(HEADERS)) == [(":status", "204")]
    assert await reader.read() == b""
    writer.close()


async def test_time_for_which_a_sender_is_held_back_is_not_held_against_it():
    number, handler = free_port(), Holding()
    limits = Limits(body="100kB", in_flight="200kB", read_timeout="1s")
    port = Port(bind(Address("127.0.0.1", number), "test"), handler, limits=limits)
    await port.open()
    peer = await Peer().connect(number)
    while not port._intake.under_pressure:
        peer.request("/", bytes(8000))
        await peer.round_trip()
    peer.h2.send_headers(late := peer.h2.get_next_available_stream_id(), fields("/"))
    await peer.round_trip()
    # HTTP/1.1 is never held back, so this one's 408 shows that the time limit has passed.
    reader, writer = await asyncio.open_connection("127.0.0.1", number)
    writer.write(b"POST / HTTP/1.1\r\nhost: x\r\ncontent-length: 1\r\n\r\n")
    assert b" 408 " in await reader.readline()
    writer.close()
    handler.release()
    await peer.round_trip()
    peer.h2.send_data(late, b"{}", end_stream=True)
    await peer.round_trip()
    handler.release()
    await peer.round_trip()
    await peer.round_trip()
    assert set(peer.statuses()) == {b"204"}
    peer.writer.close()
    await port.close(1)
