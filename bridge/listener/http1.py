"""One HTTP/1.1 connection. aiohttp's server takes its requests, with a thin protocol in between.

That protocol gives aiohttp one request at a time, and keeps from it that the sender has hung up. So a request
that came whole is still published, and one that aiohttp refuses by itself is still counted.
"""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from http import HTTPStatus
from typing import Any, cast
from weakref import WeakMethod

from aiohttp import HttpVersion11, web

from bridge.errors import Problem
from bridge.listener.framing import MOST_HEADERS, Framing, malformed
from bridge.listener.intake import Intake, cut_short, too_slow
from bridge.listener.messages import Answer, Request
from bridge.listener.refusals import Reason, Refusal

MAX_HEADERS = 64
_READ_AHEAD = 65_536
_LAST_CALL = 1.0  # after our goodbye, for how long a request is still answered
_SILENT = logging.Logger("aiohttp", logging.CRITICAL + 1)  # it would quote a bad request, with its token


class Http1(asyncio.Protocol):
    _transport: asyncio.Transport

    def __init__(
        self,
        intake: Intake,
        header_limit: int,
        peer: str,
        not_http: Reason | None,
        on_close: Callable[[Any], None],
    ) -> None:
        """`not_http` says what else the connection's first bytes look like, if anything."""
        self.peer = peer
        self.idle_since: float | None = time.monotonic()
        self._intake = intake
        self._not_http = not_http
        self._on_close = on_close
        self._framing = Framing(intake.limits.headers, header_limit)
        serve: Any = WeakMethod(self._serve)  # a Server refers to itself, and so outlives its connection
        self._aiohttp = web.Server(
            lambda incoming: serve()(incoming),
            access_log=None,
            logger=_SILENT,
            auto_decompress=False,
            max_line_size=intake.limits.headers,
            max_field_size=intake.limits.headers,
            max_headers=2 * MOST_HEADERS,
            tcp_keepalive=False,
            # It hears of a hang-up only between requests, and then stops lingering.
            handler_cancellation=True,
            keepalive_timeout=intake.limits.idle_timeout + 60,  # ours end it sooner, as for the next
            lingering_time=intake.limits.read_timeout + 60,
        )()
        self._first_line = b""  # of the request that aiohttp has been given, until that is answered
        self._request: Request | None = None  # the same, once aiohttp has handed it to us
        self._fault: Problem | None = None  # why no more is read
        self._answered_at = self.idle_since
        self._waiting_since: float | None = self.idle_since  # when `read_timeout` began to run, if it does
        self._used = self._unread_answers = False
        self._leaving = False  # the next answer says that it is the last
        self._mute = False  # nothing more can be written
        self._hung_up = self._lost = self._ended = False

    # From the socket to aiohttp.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._aiohttp.connection_made(_Wire(self._transport, self._write, self._end))

    def data_received(self, data: bytes) -> None:
        if not self._ended:
            self._framing.unread += data
            self._pass_on()

    def _pass_on(self) -> None:
        framing, pieces = self._framing, []
        try:
            while not (self._fault or self._ended) and (framing.in_body or not self._first_line):
                first_line = self._first_line if framing.in_body else framing.first_line or b"?"
                if (piece := framing.take()) is None:
                    break
                self._first_line, self._used = first_line, True
                pieces.append(piece)
        except Problem as problem:
            self._refuse(problem)
        if pieces:
            self._aiohttp.data_received(b"".join(pieces))
        unfinished = framing.in_body or (framing.unread and not self._first_line)
        if self._hung_up and unfinished:
            self._refuse(cut_short())
        elif self._hung_up and not self._first_line:
            self._end()
        elif not self._request and (unfinished or self._first_line):  # the intake times the rest
            self._waiting_since = self._waiting_since or time.monotonic()
        if self._first_line and len(framing.unread) > _READ_AHEAD and not (self._hung_up or self._ended):
            self._transport.pause_reading()

    def eof_received(self) -> bool:
        """A sender that has closed its half may still be listening for the answer."""
        self._hung_up = True
        self._pass_on()
        return not self._ended and self._transport.can_write_eof()

    def connection_lost(self, error: BaseException | None) -> None:
        self._hung_up = self._lost = self._mute = True
        if self._unread_answers:
            self.resume_writing()
        if self._ended:
            self._end()
        else:
            self._pass_on()

    def pause_writing(self) -> None:
        self._unread_answers = True
        self._aiohttp.pause_writing()

    def resume_writing(self) -> None:
        self._unread_answers = False
        self._aiohttp.resume_writing()

    # aiohttp's handler.

    async def _serve(self, incoming: web.BaseRequest) -> web.StreamResponse:
        answered: asyncio.Future[Answer] = asyncio.get_running_loop().create_future()
        headers = dict(incoming.raw_headers)  # `Framing` has put their names in lower case
        target = incoming.raw_path.encode(errors="surrogateescape")
        request = Request(
            incoming.method.encode(),
            target,
            headers,
            "1.1",
            lambda _, answer: answered.set_result(answer),
            self.peer,
        )
        self._request, self._waiting_since = request, None
        expects = headers.get(b"expect", b"").lower() == b"100-continue" and incoming.version == HttpVersion11
        # After that header and a refusal the body may or may not follow, so we must close.
        last = expects and self._framing.in_body
        if self._intake.begin(request, time.monotonic()):
            self.idle_since, last = None, False
            if expects and self._framing.in_body:
                self._write(b"HTTP/1.1 100 Continue\r\n\r\n")
            await self._read_body(incoming, request, answered)
        answer = await answered
        response = web.Response(
            status=answer.status,
            headers={"server": "sbi-bridge"} | dict(answer.headers),
            body=answer.body or None,
        )
        last = (
            last
            or bool(self._fault)
            or not incoming.keep_alive
            or answer.status == HTTPStatus.REQUEST_TIMEOUT
        )
        if last := last or (self._leaving and not (self._framing.unread or self._mute)):
            response.force_close()
        await response.prepare(incoming)
        await response.write_eof()
        self._go_on(last)
        return response

    async def _read_body(
        self, incoming: web.BaseRequest, request: Request, answered: asyncio.Future[Answer]
    ) -> None:
        """Read the body until it is whole, or the request has been refused."""
        body, intake = incoming.content, self._intake
        if self._fault:
            return intake.abandon(request, self._fault)
        while (not (chunk := body.read_nowait()) or intake.feed(request, chunk)) and not body.at_eof():
            reading = asyncio.ensure_future(body.readany())
            either: list[asyncio.Future[Any]] = [reading, answered]
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
            if answered.done():
                reading.cancel()
                await asyncio.wait([reading])
            if answered.done() or not intake.feed(request, reading.result()):
                return None
        return None if answered.done() else intake.complete_with_others(request)

    def _go_on(self, last: bool) -> None:
        self._request, self._first_line, self._answered_at = None, b"", time.monotonic()
        self.idle_since = self.idle_since or self._answered_at
        if last or self._ended:
            self._end()
        elif self._framing.unread or self._framing.in_body or self._hung_up:
            if not self._hung_up:
                self._transport.resume_reading()
            self._pass_on()

    # Refusals and ends.

    def _write(self, data: bytes) -> None:
        if self._request is None:  # this is aiohttp's own refusal, which quotes the request
            self._fault = self._fault or malformed("aiohttp's parser refuses it")
            self._turn_away(self._fault, self._first_line)
            self._first_line = b""
            self._end()
        elif not self._mute:
            self._transport.write(data)

    def _refuse(self, problem: Problem) -> None:
        """Refuse the request that is arriving, and read no more."""
        if self._fault or self._ended:
            return
        if self._not_http and not self._used:
            problem = Refusal(self._not_http, 400, "INVALID_MSG_FORMAT", self._not_http.what)
        problem.__context__ = None
        self._fault = problem = problem.with_traceback(None)  # its frames hold the request's bytes
        if self._request:
            self._intake.abandon(self._request, problem)
        elif not self._first_line:  # else `_serve` is about to get it
            if not self._framing.in_body:  # else it has had its answer
                self._turn_away(problem, self._framing.first_line)
            self._end()

    def _turn_away(self, problem: Problem, first_line: bytes) -> None:
        """Count and answer a request that never reached our handler.

        Its first line may still say whose it is.
        """
        method, target, *_ = [*first_line.split(), b"", b""]
        self._used = True
        self._intake.turn_away(Request(method, target, {}, "1.1", self._answer_plainly, self.peer), problem)

    def _answer_plainly(self, request: Request, answer: Answer) -> None:
        fields = [*answer.headers, ("content-length", len(answer.body)), ("connection", "close")]
        head = [
            f"HTTP/1.1 {answer.status} {HTTPStatus(answer.status).phrase}",
            *(f"{n}: {v}" for n, v in fields),
        ]
        if not self._mute:
            self._transport.write("\r\n".join([*head, "", ""]).encode() + answer.body)

    def _end(self) -> None:
        """Close, or if the sender is still writing, close our half and drop the rest of what it sends.

        A full close would reset the connection, and the sender would never see our answer.
        """
        if not self._ended:
            self._ended, self._waiting_since = True, time.monotonic()
            if self._hung_up or not (self._fault or self._framing.unread or self._framing.in_body):
                self._transport.close()
            else:
                self._transport.resume_reading()
                self._stop_writing()
            self._mute = True
            self._count_the_rest()
        if self._lost and not self._request:
            self._lost = False
            self._aiohttp.connection_lost(None)
            del self._aiohttp  # it refers to us, and full garbage collections are rare
            if not self._used:
                self._intake.dropped(Reason.NO_REQUEST, self.peer)
            self._on_close(self)

    def _count_the_rest(self) -> None:
        """Count as refused the requests that were sent ahead, and come after our last answer."""
        framing = self._framing
        with suppress(Problem):
            while framing.unread.strip() and not self._fault:
                if not framing.in_body:
                    self._turn_away(cut_short(), framing.first_line)
                if framing.take() is None:
                    break
        framing.unread.clear()

    def _stop_writing(self) -> None:
        if not self._mute and self._transport.can_write_eof() and not self._transport.is_closing():
            self._mute = True
            self._transport.write_eof()

    # What the port asks for.

    def tick(self, now: float) -> None:
        limits = self._intake.limits
        if self._waiting_since is not None and now - self._waiting_since > limits.read_timeout:
            self._mute = True
            self._transport.abort()
            if self._first_line and not self._request:  # aiohttp has dropped it
                self._write(b"")
            elif self._framing.unread:
                self._refuse(too_slow(limits.read_timeout))
        elif not self._first_line and now - self._answered_at > limits.idle_timeout + _LAST_CALL:
            self.close()
        elif now - self._answered_at > limits.idle_timeout:
            self._close_if_idle()

    def follow_pressure(self) -> None:
        """Nothing to do: a sender is held back enough by having one request under way on a connection."""

    def say_goodbye(self) -> None:
        self._leaving = True
        asyncio.get_running_loop().call_later(_LAST_CALL, self._close_if_idle)

    def _close_if_idle(self) -> None:
        """Close our half of an idle connection.

        A request that crosses this gets no answer, but is published.
        """
        if not (self._first_line or self._framing.unread):
            self._stop_writing()

    def close(self) -> None:
        self._mute, self._waiting_since = True, self._waiting_since or time.monotonic()
        self._transport.close()


class _Wire(asyncio.Transport):
    """The connection as aiohttp sees it."""

    def __init__(
        self, real: asyncio.Transport, write: Callable[[bytes], None], close: Callable[[], None]
    ) -> None:
        self._real, self._write, self._close = real, write, close

    def get_extra_info(self, name: str, default: Any = None) -> Any:
        return default

    def is_closing(self) -> bool:
        return False

    def write(self, data: bytes | bytearray | memoryview) -> None:
        self._write(bytes(data))

    def close(self) -> None:
        self._close()

    def pause_reading(self) -> None:
        if not self._real.is_closing():
            self._real.pause_reading()

    def resume_reading(self) -> None:
        if not self._real.is_closing():
            self._real.resume_reading()
