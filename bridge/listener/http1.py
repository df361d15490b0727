"""One HTTP/1.1 connection, on aiohttp's parser.

aiohttp's server is not used: it would spend more on each request than decoding and publishing do.
"""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from email.utils import formatdate
from functools import lru_cache
from http import HTTPStatus
from typing import Any, cast

from aiohttp import StreamReader
from aiohttp.base_protocol import BaseProtocol
from aiohttp.http import HttpProcessingError, HttpRequestParser, HttpVersion11, RawRequestMessage
from aiohttp.http_exceptions import LineTooLong

from bridge.errors import Problem
from bridge.listener.heads import Heads
from bridge.listener.intake import Intake, cut_short, headers_too_large, too_slow
from bridge.listener.messages import Answer, Request
from bridge.listener.refusals import Reason, Refusal

MAX_HEADERS = 64
_MOST_NAMES = 1024


class _NeverPaused(BaseProtocol):
    """The parser needs a protocol to pause when a body piles up. We take each piece at once, so none does."""

    def pause_reading(self) -> None:
        pass

    def resume_reading(self, resume_parser: bool = True) -> None:
        pass


class Http1(asyncio.Protocol):
    """One connection. It has one request under way, and any that are sent ahead wait unparsed."""

    _transport: asyncio.Transport

    def __init__(
        self, intake: Intake, header_limit: int, peer: str, not_http: Reason, on_close: Callable[[Any], None]
    ) -> None:
        """`not_http` is the reason to give if what comes is not HTTP/1.1."""
        loop, longest = asyncio.get_running_loop(), intake.limits.headers
        self.peer = peer
        self.idle_since: float | None = time.monotonic()
        self._intake = intake
        self._header_limit = header_limit
        self._not_http = not_http
        self._on_close = on_close
        self._heads = Heads()
        self._parser = HttpRequestParser(
            _NeverPaused(loop),
            loop,
            2**16,
            max_line_size=longest,
            max_field_size=longest,
            max_headers=_MOST_NAMES,
            auto_decompress=False,
        )
        self._pipelined: deque[tuple[bytes, bytes]] = deque()  # pieces, each with its request's first line
        self._request: Request | None = None  # until it is answered
        self._body: StreamReader | None = None  # while it arrives; a refused request's is read and dropped
        self._counted = 0  # requests that the intake has heard of
        self._answered_at = self.idle_since
        self._waiting_since: float | None = self.idle_since  # when `read_timeout` began to run, if it does
        self._fault: Problem | None = None  # why nothing more was read
        self._unread_answers = False  # whether so many have piled up that we must wait for the sender
        self._close_after_this = False  # whether to close after this request
        self._close_when_done = False  # whether to close after those that have come
        self._ended = False

    @property
    def _answer_is_due(self) -> bool:
        return self._request is not None and self._body is None

    @property
    def _busy(self) -> bool:
        return self._unread_answers or self._answer_is_due

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        for piece in () if self._ended else self._heads.filter(data):
            if self._pipelined or self._busy:
                self._pipelined.append((piece, self._heads.first_line))
            else:
                self._parse(piece, self._heads.first_line)
                if self._ended:
                    return
        if self._pipelined:
            self._transport.pause_reading()
        elif self._heads.unfinished:
            self._watch_the_head()

    def _watch_the_head(self) -> None:
        if self._heads.unfinished > self._header_limit and not self._ended:
            self._refuse(headers_too_large(self._header_limit), self._heads.first_line)
        elif self._heads.size:
            self._waiting_since = self._waiting_since or time.monotonic()

    def _parse(self, piece: bytes, first_line: bytes) -> None:
        try:
            for message, body in self._parser.feed_data(piece)[0]:
                self._begin(message, body)
            if self._body is None:
                return
            chunk, whole = self._body.read_nowait(), self._body.is_eof()
        except HttpProcessingError as error:
            error.__traceback__ = None  # its frames would keep the whole request in memory
            self._refuse(self._problem_of(error), first_line)
            return
        if chunk and self._request:
            self._intake.feed(self._request, chunk)
        if whole and not self._ended:
            self._body = self._waiting_since = None
            if self._request:
                self._intake.complete_with_others(self._request)

    def _begin(self, message: RawRequestMessage, body: StreamReader) -> None:
        headers = {name.lower(): value for name, value in message.raw_headers}
        target = message.path if message.path[:1] == "/" else message.url.raw_path_qs
        request = Request(
            message.method.encode(), target.encode(errors="replace"), headers, "1.1", self._reply, self.peer
        )
        # After `Expect: 100-continue` and a refusal, the body may or may not follow, so we must close.
        expects_continue = not body.is_eof() and headers.get(b"expect", b"").lower() == b"100-continue"
        switches = message.method == "CONNECT" or (message.upgrade and headers.get(b"upgrade") != b"h2c")
        last = message.should_close or switches or message.version != HttpVersion11
        self._request, self._body, self._waiting_since, self._close_after_this = (
            request,
            body,
            None,
            last or expects_continue,
        )
        self._counted += 1
        size = len(b"".join(headers)) + len(b"".join(headers.values()))
        if self._intake.begin(request, time.monotonic(), size, self._header_limit):
            self.idle_since, self._close_after_this = None, last
            if expects_continue:
                self._transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")

    def _problem_of(self, error: HttpProcessingError) -> Problem:
        """Only the start of the parser's message is used. The rest quotes the request, with its token."""
        said = error.message.partition(":")[0][:100]
        if isinstance(error, LineTooLong) or said.startswith("Too many headers"):
            return headers_too_large(self._intake.limits.headers)
        known = self._not_http is not Reason.MALFORMED_HTTP
        return Refusal(
            self._not_http,
            400,
            "INVALID_MSG_FORMAT",
            self._not_http.what if known else f"not valid HTTP: {said}",
        )

    def _refuse(self, problem: Problem, first_line: bytes) -> None:
        """Refuse the request that is arriving, and read no more."""
        self._fault, self._close_after_this = problem, True
        if self._request:
            self._intake.abandon(self._request, problem)
        elif self._body:  # it has had its answer
            self._end()
        else:
            self._turn_away(problem, first_line)

    def _turn_away(self, problem: Problem, first_line: bytes) -> None:
        """For a request that the parser never gave us. Its first line may still say whose it is."""
        method, target, *_ = [*first_line.split(), b"", b""]
        self._counted += 1
        self._intake.turn_away(Request(method, target, {}, "1.1", self._reply, self.peer), problem)

    def _reply(self, request: Request, answer: Answer) -> None:
        was_due, self._request = self._answer_is_due, None
        if self._ended:
            return
        self._answered_at = now = time.monotonic()
        self.idle_since = self.idle_since or now
        last = (
            self._close_after_this
            or answer.status == HTTPStatus.REQUEST_TIMEOUT
            or (self._close_when_done and not self._pipelined)
        )
        self._transport.write(_head(answer, last) + (b"" if request.method == b"HEAD" else answer.body))
        if last:
            self._end()
        elif not was_due:
            self._waiting_since = now
        elif self._pipelined:
            self._parse_pipelined()

    def _parse_pipelined(self) -> None:
        while self._pipelined and not (self._busy or self._ended):
            self._parse(*self._pipelined.popleft())
        if not (self._pipelined or self._ended):
            self._transport.resume_reading()
            self._watch_the_head()

    def _end(self) -> None:
        """Close, or if the sender is still writing, close our half and drop the rest of what it sends.

        A full close would reset the connection, and the sender would never see our answer.
        """
        self._ended, self._waiting_since = True, time.monotonic()
        if not (self._fault or self._pipelined or (self._body and not self._body.is_eof())):
            self._transport.close()
        elif not self._transport.is_closing():
            self._transport.resume_reading()
            if self._transport.can_write_eof():
                self._transport.write_eof()

    def pause_writing(self) -> None:
        self._unread_answers = True

    def resume_writing(self) -> None:
        self._unread_answers = False
        self._parse_pipelined()

    def eof_received(self) -> bool:
        """A sender that has closed its half may still be listening for the answer."""
        self._close_when_done = True
        return self._busy and not self._ended and self._transport.can_write_eof()

    def connection_lost(self, error: BaseException | None) -> None:
        self._ended = True
        if self._request:
            self._intake.abandon(self._request)
        if not self._heads.requests:
            self._intake.dropped(Reason.NO_REQUEST, self.peer)
        while self._counted < self._heads.requests:
            self._turn_away(self._fault or cut_short(), self._heads.first_line)
        self._on_close(self)

    def tick(self, now: float) -> None:
        limits = self._intake.limits
        if self._waiting_since is not None and now - self._waiting_since > limits.read_timeout:
            self._fault = self._fault or too_slow(limits.read_timeout)
            self._transport.abort()
        elif self._request is None and now - self._answered_at > limits.idle_timeout:
            self.close()

    def follow_pressure(self) -> None:
        """A sender has one request under way on a connection, which holds it back enough."""

    def say_goodbye(self) -> None:
        self._close_when_done = True

    def close(self) -> None:
        self._ended, self._waiting_since = True, self._waiting_since or time.monotonic()
        self._transport.close()


def _head(answer: Answer, last: bool) -> bytes:
    head = _opening_lines(answer.status, int(time.time()))
    for name, value in answer.headers:
        head += f"{name}: {' '.join(value.split())}\r\n".encode()
    if answer.status != 204:
        head += b"Content-Length: %d\r\n" % len(answer.body)
    return head + (b"Connection: close\r\n\r\n" if last else b"\r\n")


@lru_cache(16)
def _opening_lines(status: int, second: int) -> bytes:
    phrase = next((known.phrase for known in HTTPStatus if known == status), "")
    return f"HTTP/1.1 {status} {phrase}\r\nDate: {formatdate(second, usegmt=True)}\r\n".encode()
