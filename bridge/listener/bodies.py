"""Reads a notification's body, within the limits on size, time and memory."""

import asyncio
import time
import zlib
from collections.abc import Iterator
from typing import Any

from bridge.config.settings import Limits
from bridge.errors import Problem
from bridge.listener.messages import HungUp, Request

_REQUEST_COST = 4096  # what a request holds in memory apart from its body
_SMALL = 65_536
_GZIP = 16 + zlib.MAX_WBITS
_MAX_MEMBERS = 10_000


def congested(detail: str) -> Problem:
    return Problem(503, "NF_CONGESTION", detail, headers=[("retry-after", "1")])


class Budget:
    """The bytes that requests may hold until they are answered, and the time that their bodies may take."""

    def __init__(self, limits: Limits) -> None:
        self.size, self.largest, self.patience = limits.in_flight, limits.body, limits.read_timeout
        self.used = 0
        self.reading: dict[asyncio.Task[Any] | None, float] = {}  # since when

    async def end_slow_reads(self) -> None:
        """One sweep for all, since a timer for each request would cost more than reading it."""
        while True:
            await asyncio.sleep(self.patience / 10)
            earliest = time.monotonic() - self.patience
            for task in [task for task, since in self.reading.items() if since < earliest]:
                del self.reading[task]
                if task:
                    task.cancel()


class Body:
    """One request's body. It holds its share of the budget until `release`."""

    __slots__ = ("_budget", "_held", "encoding", "started")

    def __init__(self, budget: Budget) -> None:
        self._budget = budget
        self._held = 0
        self.started = time.monotonic()
        self.encoding: str | None = None

    async def read(self, request: Request) -> bytes:
        """The bytes as they were sent, in `encoding`."""
        budget, header = self._budget, request.header
        if (media_type := header("content-type")) != "application/json":
            _check_media_type(media_type)
        if encoding := header("content-encoding"):
            self.encoding = _known_encoding(encoding)
        declared = header("content-length")
        length = int(declared) if declared and declared.isdecimal() and len(declared) < 30 else None
        if length is not None and length > budget.largest:
            raise _too_large(budget.largest)
        task = asyncio.current_task()
        budget.reading[task] = self.started
        try:
            if length is not None and length <= _SMALL:
                self._hold(_REQUEST_COST + length)
                received = await request.body()
            else:
                received = await self._stream(request)
        except asyncio.CancelledError:
            if task is None or task in budget.reading:
                raise
            task.uncancel()
            raise Problem(408, None, f"the body did not arrive within {budget.patience:g} s") from None
        finally:
            budget.reading.pop(task, None)
        if length is not None and len(received) != length:
            raise HungUp
        return received

    async def _stream(self, request: Request) -> bytes:
        """Pay for bytes as they come, so that announcing a large body and not sending it reserves nothing."""
        self._hold(_REQUEST_COST)
        received = bytearray()
        async for chunk in request.chunks():
            if len(received) + len(chunk) > self._budget.largest:
                raise _too_large(self._budget.largest)
            self._hold(len(chunk))
            received += chunk
        return bytes(received)

    def inflate(self, received: bytes) -> bytes:
        parts = []
        for part in gunzip(received, self._budget.largest):
            self._hold(len(part))
            parts.append(part)
        return b"".join(parts)

    def _hold(self, size: int) -> None:
        if self._budget.used + size > self._budget.size:
            raise congested("too much is in flight")
        self._budget.used += size
        self._held += size

    def release(self) -> None:
        self._budget.used -= self._held


def _check_media_type(text: str | None) -> None:
    if (text or "").partition(";")[0].strip().lower() != "application/json":
        raise Problem(415, "UNSUPPORTED_MEDIA_TYPE", "the body must be application/json")


def _known_encoding(text: str) -> str | None:
    name = text.strip().lower()
    if name not in ("identity", "gzip", "x-gzip"):
        accepted = [("accept-encoding", "gzip")]
        raise Problem(415, "UNSUPPORTED_MEDIA_TYPE", "the only encoding is gzip", headers=accepted)
    return None if name == "identity" else "gzip"


def gunzip(packed: bytes, limit: int) -> Iterator[bytes]:
    """Inflate piece by piece, and stop at the limit. A gzip file may hold several members."""
    position = size = 0
    try:
        for _ in range(_MAX_MEMBERS):
            inflater = zlib.decompressobj(_GZIP)
            while not inflater.eof:
                piece = packed[position : position + 4096]
                part = inflater.decompress(piece, _SMALL)
                if not part and not piece and not inflater.eof:
                    raise zlib.error("it is cut short")
                position += len(piece) - len(
                    inflater.unused_data if inflater.eof else inflater.unconsumed_tail
                )
                if (size := size + len(part)) > limit:
                    raise _too_large(limit)
                yield part
            if position == len(packed):
                return
        raise zlib.error("it has too many members")
    except zlib.error as error:
        raise Problem(400, "INVALID_MSG_FORMAT", f"not valid gzip: {error}") from None


def _too_large(limit: int) -> Problem:
    return Problem(413, None, f"the body is larger than {limit} bytes")
