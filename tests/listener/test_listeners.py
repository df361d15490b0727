"""One suite for both versions of HTTP: the answers, the limits, and senders that misbehave."""

import asyncio
import gzip
import json
import uuid
from pathlib import Path

import h2.connection
import h2.events
import pyqwest
import pytest
from yarl import URL

from bridge.sandbox.waiting import until
from bridge.services import APIS
from tests.support import laws, needs, openapi
from tests.support.decoding import established
from tests.support.examples import full_events, name_of, notification
from tests.support.world import JSON, NOWHERE, cli, metric, notif_uri, post, run, transport

SAMPLES = sorted((Path(__file__).parents[1] / "samples" / "notifications").glob("*.json"))
PRODUCERS = {
    "in": {},
    "strict": {"validation": "strict"},
    "oai": {"dialect": "oai"},
    "oai-amf": {"service": "amf", "dialect": "oai"},
    **{service: {"service": service} for service in ("af", "amf", "pcf", "nef")},
}


class Front:
    def __init__(self, world, bridge, http):
        self.world, self.bridge, self.http = world, bridge, http
        self.via = transport(http)
        self.uri = notif_uri(bridge)

    async def post(self, body, to="in", **options):
        return await post(notif_uri(self.bridge, to), body, via=self.via, **options)

    async def read(self, topic, mark, count=1):
        """With no waiting: whatever was answered must already be in Kafka."""
        found = await self.world.read(
            topic, where=lambda r: r.get("notifId") == mark or mark.encode() in r.get("body", b"")
        )
        assert len(found) == count
        return found

    async def connect(self):
        reader, writer = await asyncio.open_connection("127.0.0.1", self.bridge.port)
        return (RawHttp2 if self.http == "2" else RawHttp1)(reader, writer, URL(self.uri).path)


class RawHttp1:
    def __init__(self, reader, writer, path):
        self.reader, self.writer, self.path = reader, writer, path

    async def send(self, body, length, extra=""):
        head = (
            f"POST {self.path} HTTP/1.1\r\nhost: x\r\ncontent-type: application/json\r\nx-extra: {extra}\r\n"
        )
        self.writer.write(f"{head}content-length: {length}\r\n\r\n".encode() + body)

    async def status(self):
        line = await self.reader.readline()
        return int(line.split()[1]) if line else None


class RawHttp2(RawHttp1):
    async def send(self, body, length, extra="-"):
        self.h2 = h2.connection.H2Connection()
        self.h2.initiate_connection()
        await self._next(h2.events.SettingsAcknowledged)
        headers = {
            ":method": "POST",
            ":path": self.path,
            ":scheme": "http",
            ":authority": "x",
            "x-extra": extra,
        }
        self.h2.send_headers(1, [*headers.items(), *JSON.items(), ("content-length", str(length))])
        self.h2.send_data(1, body, end_stream=len(body) == length)
        self.writer.write(self.h2.data_to_send())

    async def status(self):
        event = await self._next(h2.events.ResponseReceived)
        return int(dict(event.headers)[b":status"]) if event else None

    async def _next(self, kind):
        self.writer.write(self.h2.data_to_send())
        while data := await self.reader.read(65536):
            for event in self.h2.receive_data(data):
                if isinstance(event, kind):
                    return event
                if isinstance(event, h2.events.StreamReset | h2.events.ConnectionTerminated):
                    return None
        return None


@pytest.fixture(scope="module")
async def bridges(shared_world):
    producers = {name: {"api_root": NOWHERE, **options} for name, options in PRODUCERS.items()}
    subscriptions = {name: {"producer": name, "implicit": True} for name in PRODUCERS}
    limits = {"body": "1MB", "in_flight": "2MB", "read_timeout": "3s"}
    # With no spool, an answer can only mean that Kafka has the records.
    return {
        name: await shared_world.bridge(
            producers,
            subscriptions,
            sbi={"http2": name == "both", "limits": limits},
            spool={"enabled": False},
        )
        for name in ("both", "http1")
    }


@pytest.fixture(params=[("both", "2"), ("both", "1.1"), ("http1", "1.1")], ids="-".join)
def front(request, shared_world, bridges):
    return Front(shared_world, bridges[request.param[0]], request.param[1])


@pytest.fixture
def mark():
    return uuid.uuid4().hex


def marked(mark, *events):
    return notification("smf", *(events or [established()]), notifId=mark)


def problem(response, status, cause=None):
    assert (response.status, response.headers["content-type"]) == (status, "application/problem+json")
    assert response.headers["server"].startswith("NWDAF-")
    assert (response.json()["status"], response.json().get("cause")) == (status, cause)
    if openapi.available():
        openapi.check(response.json(), openapi.COMMON, "ProblemDetails")
    return response.json()


async def test_every_event_of_every_api_reaches_its_topic_whole(shared_world, bridges, mark):
    front = Front(shared_world, bridges["both"], "2")
    for api, event in full_events():
        body = notification(api, event) | {APIS[api].notif_id_at: mark}
        assert (await front.post(body, api if api in PRODUCERS else "in")).status == 204
    for api, event in full_events():
        (record,) = await front.read(f"{api}.{name_of(event).lower().replace('_', '-')}", mark)
        assert (record["deviations"], record["extensions"]) == ({}, {})
        laws.nothing_lost(event, record)


@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: path.stem)
async def test_sample_posted_by_h2load_gives_its_records(shared_world, bridges, path, tmp_path):
    sample = json.loads(path.read_text())
    (expected,) = sample["records"]
    before = {record["eventId"] for record in await shared_world.read(expected["topic"])}
    (tmp_path / "body").write_text(json.dumps(sample["body"]))
    service, oai = sample["producer"]["service"], sample["producer"].get("dialect") == "oai"
    name = {"smf": "oai", "amf": "oai-amf"}[service] if oai else service if service in PRODUCERS else "in"
    options = ["-n1", "-d", tmp_path / "body", "-H", "content-type: application/json"]
    ran = await run(needs.program("h2load"), *options, notif_uri(bridges["both"], name))
    assert "h2c" in ran.out
    assert "1 2xx" in ran.out
    (record,) = await shared_world.read(
        expected["topic"], where=lambda record: record["eventId"] not in before
    )
    assert record["_key"] == expected.get("key", name)
    assert laws.holds(record, expected["columns"])
    assert set(expected["extensions"]) <= record["extensions"].keys()
    assert set(expected["deviations"]) <= record["deviations"].keys()


async def test_accepted_notification_is_in_kafka_with_its_origin(front, mark):
    response = await front.post(marked(mark))
    assert (response.status, response.body) == (204, b"")
    (record,) = await front.read("smf.pdu-ses-est", mark)
    assert laws.holds(record, {"producer": "in", "subscription": "in", "_key": record["supi"]})
    (message,) = [m for m in front.world.messages("smf.pdu-ses-est") if mark.encode() in m.value()]
    assert message.timestamp()[1] == round(record["receivedAt"].timestamp() * 1e6) // 1000


async def test_charset_gzip_and_unknown_length_are_accepted(front, mark):
    body = json.dumps(marked(mark)).encode()

    async def streamed():
        yield body[:10]
        yield body[10:]

    zipped = JSON | {"content-encoding": "GZIP"}
    assert (await front.post(body, headers={"content-type": "Application/JSON; charset=utf-8"})).status == 204
    assert (await front.post(gzip.compress(body), headers=zipped)).status == 204
    assert (
        await front.post(gzip.compress(body[:9]) + gzip.compress(body[9:] + b" " * 300_000), headers=zipped)
    ).status == 204
    assert (await front.post(streamed())).status == 204
    await front.read("smf.pdu-ses-est", mark, count=4)


async def test_unusable_event_is_dead_lettered_beside_its_published_neighbour(front, mark):
    body = marked(mark, {"timeStamp": None}, established())
    assert (await front.post(body)).status == 204
    await front.read("smf.pdu-ses-est", mark)
    (letter,) = await front.read("dead-letter", mark)
    assert (letter["events"], json.loads(letter["body"])) == ([0], body)


async def test_refused_body_goes_to_the_dead_letter_topic_as_it_came(front, mark):
    problem(await front.post(f"{{{mark}".encode()), 400, "INVALID_MSG_FORMAT")
    problem(
        await front.post(mark.encode(), headers=JSON | {"content-encoding": "gzip"}),
        400,
        "INVALID_MSG_FORMAT",
    )
    details = problem(
        await front.post(marked(mark, established(), established(pduSeId="5")), "strict"),
        400,
        "MANDATORY_IE_INCORRECT",
    )
    assert details["invalidParams"][0]["param"] == "/eventNotifs/1/pduSeId"
    letters = await front.read("dead-letter", mark, count=3)
    assert {(letter["subscription"], letter["contentEncoding"]) for letter in letters} == {
        ("in", None),
        ("in", "gzip"),
        ("strict", None),
    }
    assert f"{{{mark}".encode() in [letter["body"] for letter in letters]
    await front.read("smf.pdu-ses-est", mark, count=0)


async def test_wrong_token_is_counted_and_nothing_is_written(front, mark):
    before = await metric(front.bridge, "sbi_bridge_notifications_total", status="404")
    wrong = [
        front.uri[:-1],
        front.uri + "A",
        front.uri.replace("/in/", "/oai/"),
        f"{front.bridge.url}/notify/in/%C3%A9",
        front.bridge.url,
    ]
    for uri in wrong:
        problem(await post(uri, marked(mark), via=front.via), 404, "SUBSCRIPTION_NOT_FOUND")
    assert await metric(front.bridge, "sbi_bridge_notifications_total", status="404") == before + len(wrong)
    await front.read("smf.pdu-ses-est", mark, count=0)
    await front.read("dead-letter", mark, count=0)


async def test_wrong_method_media_type_and_encoding(front, mark):
    response = await front.post(None, method="GET")
    problem(response, 405)
    assert response.headers["allow"] == "POST"
    problem(
        await front.post(marked(mark), headers={"content-type": "text/plain"}), 415, "UNSUPPORTED_MEDIA_TYPE"
    )
    response = await front.post(marked(mark), headers=JSON | {"content-encoding": "br"})
    problem(response, 415, "UNSUPPORTED_MEDIA_TYPE")
    assert response.headers["accept-encoding"] == "gzip"
    problem(await front.post(marked(mark), headers={}), 415, "UNSUPPORTED_MEDIA_TYPE")
    letters = await front.read("dead-letter", mark, count=3)
    ran = await cli(
        "dead-letters", "replay", *(letter["letterId"] for letter in letters), "-c", front.bridge.config
    )
    assert ("the only encoding is gzip" in ran.out, ran.code) == (True, 1)
    await front.read("smf.pdu-ses-est", mark, count=2)


async def test_slips_of_a_proxy_are_forgiven_and_refusals_are_logged_without_the_token(front, mark):
    path = URL(front.uri).path
    slips = [f"/{path}", f"/kept/prefix{path}", f"{path}/", f"{path}?a=b", path.replace("/in/", "//%69n/")]
    for slip in slips:
        assert (await post(front.bridge.url + slip, marked(mark), via=front.via)).status == 204
    await front.read("smf.pdu-ses-est", mark, count=len(slips))
    assert (await post(front.uri + "x", marked(mark), via=front.via)).status == 404
    log = front.bridge.log.read_text()
    assert ("no subscription has this notifUri" in log, path[-20:] in log) == (True, False)


async def test_too_large_is_refused_before_it_is_read_or_inflated(front, mark):
    connection = await front.connect()
    await connection.send(b"{", 1_000_001)
    assert await connection.status() == 413
    connection.writer.close()
    problem(
        await front.post(gzip.compress(b" " * 30_000_000), headers=JSON | {"content-encoding": "gzip"}), 413
    )
    assert (await front.post(json.dumps(marked(mark)).ljust(1_000_000).encode())).status == 204


async def test_curl_sees_an_early_refusal_over_http2(bridges, tmp_path):
    (tmp_path / "body").write_bytes(bytes(1_200_000))
    options = ["-sS", "--noproxy", "*", "--http2-prior-knowledge", "-H", "content-type: application/json"]
    for suffix, status in (("", 413), ("x", 404)):
        uri = notif_uri(bridges["both"]) + suffix
        ran = await run(needs.program("curl"), *options, "--data-binary", f"@{tmp_path / 'body'}", uri)
        assert (ran.err, json.loads(ran.out or "{}").get("status")) == ("", status)


async def test_endless_body_is_cut_off_at_the_limit(front):
    async def endless():
        while True:
            yield b" " * 50_000

    before = await metric(front.bridge, "sbi_bridge_notifications_total", status="413")
    sending = asyncio.create_task(front.post(endless()))

    async def refused():
        return await metric(front.bridge, "sbi_bridge_notifications_total", status="413") == before + 1

    await until(refused, "the refusal")
    sending.cancel()
    await asyncio.gather(sending, return_exceptions=True)
    assert await metric(front.bridge, "sbi_bridge_in_flight_bytes") == 0


async def test_slow_senders_fill_the_budget_only_until_they_time_out(front, mark):
    connections = [await front.connect() for _ in range(31)]
    for connection in connections:
        await connection.send(b"{", 60_000)

    async def full():
        return await metric(front.bridge, "sbi_bridge_in_flight_bytes") > 1_980_000

    await until(full, "the budget to fill")
    response = await front.post(json.dumps(marked(mark)).ljust(20_000).encode())
    problem(response, 503, "NF_CONGESTION")
    assert response.headers["retry-after"] == "1"
    assert {await connection.status() for connection in connections} == {408}
    for connection in connections:
        connection.writer.close()
    assert (await post(front.uri, marked(mark), via=transport(front.http))).status == 204


async def test_oversized_header_is_refused(front, mark):
    connection, body = await front.connect(), json.dumps(marked(mark)).encode()
    await connection.send(body, len(body), extra="x" * 40_000)
    assert await connection.status() == 431
    connection.writer.close()
    await front.read("smf.pdu-ses-est", mark, count=0)


async def test_connections_that_never_finish_their_headers_are_closed(front):
    async def dawdle(opening):
        reader, writer = await asyncio.open_connection("127.0.0.1", front.bridge.port)
        writer.write(opening)
        assert b"204" not in await asyncio.wait_for(reader.read(), 30)
        writer.close()

    await asyncio.gather(*map(dawdle, [b"", b"PRI * H", b"POST / HTTP/1.1\r\nhost: x"]))


async def test_whole_body_is_published_though_its_sender_hangs_up_and_half_a_body_is_not(front, mark):
    body = json.dumps(marked(mark)).encode()
    for length in [len(body) + 1, *[len(body)] * 20]:
        connection = await front.connect()
        await connection.send(body, length)
        connection.writer.close()
    await front.world.read("smf.pdu-ses-est", 20, lambda record: record["notifId"] == mark)
    await front.read("smf.pdu-ses-est", mark, count=20)


async def test_http2_can_be_turned_off(bridges, mark):
    with pytest.raises(
        (pyqwest.ReadError, pyqwest.WriteError, pyqwest.RemoteProtocolError, pyqwest.StreamError, OSError)
    ):
        await post(notif_uri(bridges["http1"]), marked(mark), via=transport("2"))


async def test_sender_that_closes_its_half_still_gets_its_answer(front, mark):
    connection, body = await front.connect(), json.dumps(marked(mark)).encode()
    await connection.send(body, len(body))
    connection.writer.write_eof()
    assert await asyncio.wait_for(_status_line(connection), 30) == 204
    connection.writer.close()


async def _status_line(connection):
    if isinstance(connection, RawHttp2):
        connection.writer.write = lambda data: None
    return await connection.status()


async def test_idle_http1_connection_outlives_the_read_timeout(bridges, shared_world, mark):
    front, body = Front(shared_world, bridges["both"], "1.1"), json.dumps(marked(mark)).encode()
    kept = await front.connect()
    await kept.send(body, len(body))
    assert b" 204 " in await kept.reader.readuntil(b"\r\n\r\n")
    silent = await front.connect()
    assert await silent.status() is None  # it has been closed, so the read timeout has passed
    await kept.send(body, len(body))
    assert await kept.status() == 204
    kept.writer.close()


@pytest.mark.parametrize("options", [["--http2"], ["--http1.1"], ["--http2-prior-knowledge"]], ids=str)
async def test_curl_may_offer_an_upgrade_and_expect_100(bridges, shared_world, mark, options):
    flags = ["-sS", "--noproxy", "*", "-w", "%{http_code}", "--expect100-timeout", "600", *options]
    for expect in ("expect:", "expect: 100-continue"):
        headers = ["-H", "content-type: application/json", "-H", expect]
        ran = await run(
            needs.program("curl"),
            *flags,
            *headers,
            "-d",
            json.dumps(marked(mark)),
            notif_uri(bridges["both"]),
        )
        assert (ran.out, ran.err) == ("204", "")
    await Front(shared_world, bridges["both"], "2").read("smf.pdu-ses-est", mark, count=2)


@pytest.mark.parametrize(("program", "source"), [(["java"], "Notify.java"), (["go", "run"], "notify.go")])
async def test_clients_of_java_and_go_are_served(bridges, shared_world, mark, program, source):
    command = [needs.program(program[0]), *program[1:], Path(__file__).parent / source]
    ran = await run(*command, notif_uri(bridges["both"]), json.dumps(marked(mark)))
    assert (ran.out.split(), ran.err) == (["204"] * 8, "")
    await Front(shared_world, bridges["both"], "2").read("smf.pdu-ses-est", mark, count=8)


async def raw_status(front, headers, body):
    connection = await front.connect()
    connection.writer.write(f"POST {connection.path} HTTP/1.1\r\n{headers}\r\n".encode() + body)
    try:
        return await connection.status()
    finally:
        connection.writer.close()


async def test_first_of_hundreds_of_content_types_counts(front, mark):
    body, later = json.dumps(marked(mark)).encode(), "multipart/related; boundary=----Boundary"
    if front.http == "2":  # whose client keeps to the size that we announce
        headers = [*JSON.items(), *[("content-type", later)] * 150]
        assert (await front.post(body, headers=headers)).status == 204
    else:
        repeats = f"content-type: {later}\r\nUser-Agent: smf\r\n" * 900
        headers = f"Host: x\r\nContent-Type: application/json\r\n{repeats}Content-Length: {len(body)}\r\n"
        assert await raw_status(front, headers, body) == 204
    await front.read("smf.pdu-ses-est", mark)


@pytest.mark.parametrize(
    "doubt",
    [
        "Content-Length: {}\r\n",
        "Content-Length: 0\r\n",
        "Transfer-Encoding: chunked\r\n",
        "Host: y\r\n",
        "Content-Type: a\rContent-Length: 0\r\n",
        "Content-Type: a\r\n 0\r\n",
        "Content-Type: a\nContent-Length: 0\r\n",
    ],
)
async def test_request_whose_framing_is_in_doubt_is_refused(shared_world, bridges, mark, doubt):
    front, body = Front(shared_world, bridges["both"], "1.1"), json.dumps(marked(mark)).encode()
    headers = f"Host: x\r\nContent-Type: application/json\r\nContent-Length: {{}}\r\n{doubt}"
    assert await raw_status(front, headers.replace("{}", str(len(body))), body) == 400
