"""Whether memory stays flat over ten times as many refusals, for each status that the bridge answers."""

import asyncio
import dataclasses
from contextlib import nullcontext
from typing import NamedTuple

from yarl import URL

from benchmarks import report
from benchmarks.contestants import Arena
from benchmarks.workloads import FIFTY, ONE
from bridge.config import settings
from bridge.errors import Permanent
from bridge.net.client import Client
from bridge.net.peer import Peer

_SMALL = next(ONE.bodies(0))
_LARGE = next(dataclasses.replace(FIFTY, events=int(4e6 / len(_SMALL))).bodies(0))


class _Flood(NamedTuple):
    status: int
    what: str
    requests: int = 2000
    at_once: int = 50
    body: bytes = _SMALL
    method: str = "POST"
    suffix: str = ""  # of the notifUri
    headers: tuple[tuple[str, str], ...] = ()
    raw: str | None = None  # headers that no client would send, for a new connection each


_FLOODS = (
    _Flood(400, "not JSON", body=b"{" * 1000),
    _Flood(400, "4 MB, cut short", 9, 1, _LARGE[:-1]),
    _Flood(400, "two lengths", raw="content-length: 1\r\ncontent-length: 2"),
    _Flood(404, "a wrong token", suffix="x"),
    _Flood(405, "PUT", method="PUT"),
    _Flood(408, "no body comes", 1000, 500, raw="content-length: 50000"),
    _Flood(413, "announced", raw="content-length: 99000000"),
    _Flood(413, "600,000 arrays", 9, 1, b"[" + b"[]," * 600_000 + b"[]]"),
    _Flood(415, "plain text", headers=(("content-type", "text/plain"),)),
    _Flood(431, "a header of 100 kB", raw="padding: " + "x" * 100_000),
    _Flood(503, "one event"),
    _Flood(503, "4 MB", 9, 1, _LARGE),
)


async def measure(arena: Arena) -> list[list[str]]:
    rows, worst = [], 0.0
    for flood in _FLOODS:
        full = {"spool": {"max_size": "1", "after": "1ms"}} if flood.status == 503 else {}
        async with Arena(arena.kafka, arena.directory) as own:
            bridge = await own.bridge(sbi={"limits": {"read_timeout": "1s"}}, **full)  # type: ignore[arg-type]
            peaks = []
            with arena.kafka.frozen() if full else nullcontext():
                for count in (flood.requests, 9 * flood.requests):
                    await _send(bridge.urls["standard"] + flood.suffix, flood, count)
                    peaks.append(bridge.peak_megabytes())
        rows.append([flood.status, flood.what, f"{flood.requests:,}", *(f"{peak:.0f}" for peak in peaks)])
        worst = max(worst, peaks[1] / peaks[0])
    report.table(["Status", "Refused for", "Requests", "Peak MB", "After ten times as many"], rows)
    return [report.target("Memory with ten times the refusals, at the worst status", worst, at_most=1.2)]


async def _send(url: str, flood: _Flood, count: int) -> None:
    """Over both versions of HTTP in turn, unless it is raw."""
    client, numbers = Client("SMF-bench"), iter(range(count))
    peers = [
        Peer(url, settings.Peer.model_validate({"http": http, "timeout": "60s"})) for http in ("2", "1.1")
    ]

    async def sender() -> None:
        for number in numbers:
            if flood.raw:
                status = await _raw(URL(url), flood.raw)
            else:
                reply = await client.request(
                    peers[number % 2], flood.method, url, flood.body, dict(flood.headers)
                )
                status = reply.status
            if status != flood.status:
                raise Permanent(f"{flood.what} got {status}, and not {flood.status}")

    await asyncio.gather(*(sender() for _ in range(flood.at_once)))


async def _raw(url: URL, headers: str) -> int:
    reader, writer = await asyncio.open_connection(url.host, url.port)
    try:
        writer.write(f"POST {url.raw_path} HTTP/1.1\r\nhost: x\r\n{headers}\r\n\r\n".encode())
        return int((await reader.readline()).split()[1])
    finally:
        writer.close()
