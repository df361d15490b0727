"""HTTP/1.1: aiohttp's server, with our own limits on a connection's time and on its headers."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, cast

from aiohttp import StreamReader, web
from aiohttp.http import HttpProcessingError

from bridge.listener.heads import Heads
from bridge.listener.intake import Intake
from bridge.listener.messages import Answer, Request

MAX_HEADERS = 64
_MOST_NAMES = 1024


class Http1(web.RequestHandler):
    """One connection."""

    def __init__(self, server: "Http1Server", intake: Intake, on_close: Callable[[Any], None]) -> None:
        limits = intake.limits
        super().__init__(
            server,
            loop=asyncio.get_running_loop(),
            access_log=None,  # type: ignore[arg-type]
            auto_decompress=False,
            max_line_size=limits.headers,
            max_field_size=limits.headers,
            max_headers=_MOST_NAMES,
            keepalive_timeout=limits.idle_timeout,
        )
        self.last = False  # whether to close after the answer
        self._latest: StreamReader | None = None  # the body of the last request that has come
        self._read_timeout = limits.read_timeout
        self._header_limit = server.header_limit
        self._on_close = on_close
        self._head_since: float | None = None  # when the next request's first byte came
        self._heads = Heads()

    @property
    def _idle(self) -> bool:
        return self._waiter is not None and not self._waiter.done()

    @property
    def closing(self) -> bool:
        return self.last and not self._messages

    def data_received(self, data: bytes) -> None:
        super().data_received(self._heads.filter(data))
        if self._messages:
            self._latest, self._head_since = self._messages[-1][1], None
        if self._heads.unfinished > self._header_limit:
            self.force_close()
        elif self._heads.size:
            self._head_since = self._head_since or time.monotonic()

    def eof_received(self) -> bool:  # type: ignore[override]
        """A sender that has closed its half may still be listening for the answer."""
        self.last, whole = True, self._latest is not None and self._latest.is_eof()
        return whole and not self._idle and bool(self.transport and self.transport.can_write_eof())

    def connection_lost(self, error: BaseException | None) -> None:
        super().connection_lost(error)
        self._on_close(self)

    def tick(self, now: float) -> None:
        dawdling = self._head_since is not None and now - self._head_since > self._read_timeout
        if self._idle and (dawdling or self.last):
            self.force_close()

    def follow_pressure(self) -> None:
        """A sender has one request under way on a connection, which holds it back enough."""

    def say_goodbye(self) -> None:
        self.last = True

    def close(self) -> None:
        self.force_close()


class Http1Server(web.Server):
    def __init__(self, intake: Intake, header_limit: int) -> None:
        super().__init__(self._handle)
        self.header_limit = header_limit
        self._intake = intake

    async def _handle(self, received: web.BaseRequest) -> web.Response:
        connection, answered = cast(Http1, received.protocol), self._loop.create_future()
        content = received.content

        def reply(request: Request, answer: Answer) -> None:
            if not answered.done():
                answered.set_result(answer)
            if not content.is_eof() and content._waiter:  # it has timed out, and reading must end
                content.set_exception(ConnectionError())

        headers = {name.lower(): value for name, value in received.raw_headers}
        target = received.rel_url.raw_path_qs if received.raw_path[:1] != "/" else received.raw_path
        request = Request(received.method.encode(), target.encode(errors="replace"), headers, "1.1", reply)
        try:
            size = sum(map(len, headers)) + sum(map(len, headers.values()))
            if self._intake.begin(request, time.monotonic(), size, self.header_limit):
                await self._read(received, request, answered)
            status, fields, body = await answered
        finally:
            self._intake.abandon(request)
        response = web.Response(status=status, headers=fields, body=body or None)
        if connection.closing:
            response.force_close()
        return response

    async def _read(
        self, received: web.BaseRequest, request: Request, answered: asyncio.Future[Answer]
    ) -> None:
        content, intake = received.content, self._intake
        with suppress(OSError, HttpProcessingError, web.RequestPayloadError):
            if not content.is_eof() and request.headers.get(b"expect", b"").lower() == b"100-continue":
                await received.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
                received.writer.output_size = 0
            while not content.is_eof():
                chunk = await content.readany()
                if answered.done() or not intake.feed(request, chunk):
                    return None
        if answered.done() or not content.is_eof():
            return intake.abandon(request)
        content._exception = None  # aiohttp would withhold even a whole body once its sender has hung up
        if intake.feed(request, content.read_nowait()):
            intake.complete([request])
        return None
