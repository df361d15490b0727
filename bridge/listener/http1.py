"""HTTP/1.1: aiohttp's server, with our own limits on time and headers, and our own refusals."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, cast

from aiohttp import StreamReader, web
from aiohttp.http import HttpProcessingError
from aiohttp.http_exceptions import LineTooLong
from aiohttp.web_protocol import _ErrInfo

from bridge.errors import Problem
from bridge.listener.heads import Heads
from bridge.listener.intake import Intake, cut_short, headers_too_large, too_slow
from bridge.listener.messages import Answer, Request
from bridge.listener.refusals import Reason, Refusal

MAX_HEADERS = 64
_MOST_NAMES = 1024


class Http1(web.RequestHandler):
    """One connection."""

    def __init__(
        self,
        server: "Http1Server",
        intake: Intake,
        peer: str,
        misfit: Reason,
        on_close: Callable[[Any], None],
    ) -> None:
        """`misfit` is the reason to give if what comes is not HTTP/1.1."""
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
        self.peer = peer
        self.last = False  # whether to close after the answer
        self.handled = 0  # requests that have reached a handler, and so been counted
        self.used_at: float | None = time.monotonic()  # None while a request that was let in is under way
        self.fault: Problem | None = None  # why nothing more is read
        self._intake = intake
        self.ended = ConnectionError()  # raised in whatever waits for a body that will not come
        self._misfit = misfit
        self._heads = Heads()
        self._latest: StreamReader | None = None  # the body of the last request that has come
        self._header_limit = server.header_limit
        self._on_close = on_close
        self._head_since: float | None = self.used_at  # when the next request's first byte came

    @property
    def idle_since(self) -> float | None:
        return None if self._messages else self.used_at

    @property
    def _waiting(self) -> bool:
        """Whether aiohttp has nothing to do but wait for a request."""
        return self._waiter is not None and not self._waiter.done()

    @property
    def closing(self) -> bool:
        return self.last and not self._messages

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        assert self._task_handler
        self._task_handler.add_done_callback(self._close_the_books)

    def data_received(self, data: bytes) -> None:
        for piece in () if self.fault else self._heads.filter(data):
            queued = len(self._messages)
            super().data_received(piece)
            if len(self._messages) > queued:
                if isinstance(error := self._messages[-1][0], _ErrInfo):
                    self._messages.pop()
                    error.exc.__traceback__ = None  # which holds all that was read
                    return self._refuse(self._problem_of(error.exc))
                self._latest, self._head_since = self._messages[-1][1], None
        if self._heads.unfinished > self._header_limit and not self.fault:
            self._refuse(headers_too_large(self._header_limit))
        elif self._heads.size:
            self._head_since = self._head_since or time.monotonic()
        return None

    def _problem_of(self, error: BaseException | None) -> Problem:
        """The parser's own message quotes the request, and so its token."""
        said = str(getattr(error, "message", "")).partition(":")[0][:100]
        if isinstance(error, LineTooLong) or said.startswith("Too many headers"):
            return headers_too_large(self._intake.limits.headers)
        known = self._misfit is not Reason.MALFORMED_HTTP
        return Refusal(
            self._misfit, 400, "INVALID_MSG_FORMAT", self._misfit.what if known else f"not valid HTTP: {said}"
        )

    def _refuse(self, problem: Problem) -> None:
        """Refuse the request that is arriving, after those before it have their answers, and then close."""
        self.fault, self.last, self._head_since = problem, True, None
        if self._latest and not self._latest.is_eof():  # its handler is waiting for the body
            self._latest.set_exception(self.ended)
            return
        # aiohttp waits for this body to end, so a sender that is still writing gets to read the answer.
        self._latest = StreamReader(self, 2**16, loop=self._loop)
        self._messages.append((_ErrInfo(problem.status, problem, problem.detail), self._latest))
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)

    def handle_error(
        self,
        request: web.BaseRequest,
        status: int = 500,
        exc: BaseException | None = None,
        message: str | None = None,
    ) -> web.StreamResponse:
        if status >= 500:
            self._intake.dropped(Reason.INTERNAL_ERROR, self.peer, type(exc).__name__)
            return super().handle_error(request, status, exc, message)
        self.handled += 1
        response = _response(self._turn_away(exc if isinstance(exc, Problem) else self._problem_of(exc)))
        response.force_close()
        return response

    def _turn_away(self, problem: Problem) -> Answer:
        """For a request that the parser never gave us. Its first line may still say whose it is."""
        method, target, *_ = [*self._heads.first_line.split(), b"", b""]
        return self._intake.turn_away(Request(method, target, {}, "1.1", lambda *_: None, self.peer), problem)

    def _close_the_books(self, task: object) -> None:
        """Count each request that no handler saw, once aiohttp has done with the connection."""
        if not self._heads.requests:
            self._intake.dropped(Reason.NO_REQUEST, self.peer)
        for _ in range(self._heads.requests - self.handled):
            self._turn_away(self.fault or cut_short())
        # Cycles would keep the connection and its buffers until a garbage collection, and those are rare.
        self.ended.__traceback__ = self._latest = None

    def eof_received(self) -> bool:  # type: ignore[override]
        """A sender that has closed its half may still be listening for the answer."""
        self.last, whole = True, self._latest is not None and self._latest.is_eof()
        return whole and not self._waiting and bool(self.transport and self.transport.can_write_eof())

    def connection_lost(self, error: BaseException | None) -> None:
        super().connection_lost(error or self.ended)
        if self._latest and not self._latest.is_eof():  # or aiohttp would go on waiting for the rest
            self._latest.set_exception(self.ended)
        self._keepalive_handle = None
        self._on_close(self)

    def tick(self, now: float) -> None:
        time_limit = self._intake.limits.read_timeout
        if self._waiting and self._head_since is not None and now - self._head_since > time_limit:
            self.fault = too_slow(time_limit)
            self.force_close()

    def follow_pressure(self) -> None:
        """A sender has one request under way on a connection, which holds it back enough."""

    def say_goodbye(self) -> None:
        self.last = True

    def close(self) -> None:
        self.force_close()


def _response(answer: Answer) -> web.Response:
    return web.Response(status=answer.status, headers=answer.headers, body=answer.body or None)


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
                content.set_exception(connection.ended)

        headers = {name.lower(): value for name, value in received.raw_headers}
        target = received.rel_url.raw_path_qs if received.raw_path[:1] != "/" else received.raw_path
        request = Request(
            received.method.encode(), target.encode(errors="replace"), headers, "1.1", reply, connection.peer
        )
        connection.handled += 1
        size = sum(map(len, headers)) + sum(map(len, headers.values()))
        if self._intake.begin(request, time.monotonic(), size, self.header_limit):
            connection.used_at = None
            try:
                await self._read(received, request, answered)
            finally:
                self._intake.abandon(request, connection.fault)
            await answered
            connection.used_at = time.monotonic()
        response = _response(answered.result())
        if connection.closing:
            response.force_close()
        return response

    async def _read(
        self, received: web.BaseRequest, request: Request, answered: asyncio.Future[Answer]
    ) -> None:
        """Give the intake the body, unless it is refused or cut short on the way."""
        content, intake = received.content, self._intake
        with suppress(OSError, HttpProcessingError, web.RequestPayloadError):
            if not content.is_eof() and request.headers.get(b"expect", b"").lower() == b"100-continue":
                await received.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
                received.writer.output_size = 0
            while not content.is_eof():
                chunk = await content.readany()
                if answered.done() or not intake.feed(request, chunk):
                    return
        if content.is_eof() and not answered.done():
            content._exception = None  # aiohttp would withhold even a whole body once its sender has hung up
            if intake.feed(request, content.read_nowait()):
                intake.complete([request])
