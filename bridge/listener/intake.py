"""Collects request bodies for both versions of HTTP, within the limits on size, time and memory."""

import asyncio
import time
from collections.abc import Callable, Sequence
from contextlib import suppress

from bridge.config.settings import Limits
from bridge.errors import Problem
from bridge.listener.bodies import congested, too_large
from bridge.listener.messages import Answer, Handler, Request
from bridge.listener.refusals import Reason, Refusal
from bridge.logs import log

_REQUEST_COST = 4096  # what a request holds in memory apart from its body
_CHUNK_COST = 64  # and each piece of a body that comes in many
_SMALL = 65_536


def headers_too_large(limit: int) -> Problem:
    return Problem(431, None, f"the headers are larger than {limit} bytes")


def too_slow(time_limit: float) -> Problem:
    return Problem(408, None, f"the request did not arrive within {time_limit:g} s")


def cut_short() -> Problem:
    return Refusal(Reason.CUT_SHORT, 400, "INVALID_MSG_FORMAT", "the request was cut short")


class Budget:
    """The bytes that requests may hold until they are answered."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.used = 0

    def hold(self, request: Request, size: int) -> None:
        if self.used + size > self.size:
            raise congested("too much is in flight")
        self.used += size
        request.held += size


class Intake:
    """A connection calls `begin` with the headers, `feed` with each piece of body, then `complete`."""

    def __init__(
        self, handler: Handler, limits: Limits, budget: Budget, on_pressure: Callable[[], None]
    ) -> None:
        """`on_pressure` is called whenever `under_pressure` changes."""
        self.limits = limits
        self.under_pressure = False
        self._handler = handler
        self._budget = budget
        self._on_pressure = on_pressure
        self.dropped = handler.dropped
        # HTTP/2 senders are held back under pressure, and that time is not theirs to answer for.
        self._held_back_for = 0.0  # in all, up to `_counted_until`
        self._counted_until = 0.0
        self._reading: dict[Request, float] = {}  # each with `_held_back_for` as it was at its start
        self._whole: list[Request] = []  # that the handler has yet to get
        self._unanswered = 0  # requests that only wait for their answer

    @property
    def idle(self) -> bool:
        return not (self._reading or self._unanswered)

    def begin(self, request: Request, now: float, header_size: int, header_limit: int) -> bool:
        """False if the request has been refused. Each version of HTTP measures headers in its own way."""
        if header_size > header_limit:
            self.turn_away(request, headers_too_large(header_limit))
            return False
        request.started = now
        try:
            self._handler.screen(request)
            length = int(request.headers.get(b"content-length", 0))  # both parsers have checked it
            if length > self.limits.body:
                raise too_large(self.limits.body)
            # A large body pays as it comes, so that announcing one and not sending it reserves nothing.
            self._budget.hold(request, _REQUEST_COST + (length if length <= _SMALL else 0))
        except Problem as problem:
            self.refuse(request, problem)
            return False
        self._reading[request] = self._held_back_for
        return True

    def feed(self, request: Request, chunk: bytes) -> bool:
        """False if the request has been refused."""
        request.chunks.append(chunk)
        request.size += len(chunk)
        unpaid = request.size + _CHUNK_COST * (len(request.chunks) - 1) + _REQUEST_COST - request.held
        if unpaid > 0:
            try:
                if request.size > self.limits.body:
                    raise too_large(self.limits.body)
                self._budget.hold(request, unpaid)
            except Problem as problem:
                self.refuse(request, problem)
                return False
        return True

    def complete(self, requests: list[Request]) -> None:
        """From here on they are handled to the end, whatever their sender does."""
        self._take(requests)
        self._hand_over()

    def complete_with_others(self, request: Request) -> None:
        """The same, once the other connections have been read, since a batch costs less."""
        if not self._whole:
            asyncio.get_running_loop().call_soon(self._hand_over)
        self._take([request])

    def _take(self, requests: list[Request]) -> None:
        reading = self._reading
        for request in requests:
            del reading[request]
            request.body = b"".join(request.chunks)
            request.chunks.clear()
        self._unanswered += len(requests)
        self._whole += requests

    def _hand_over(self) -> None:
        requests, self._whole = self._whole, []
        try:
            self._handler.handle(requests, self._respond)
        except Exception as error:
            log.error("requests could not be handled", exc_info=error)
            self.dropped(Reason.INTERNAL_ERROR, "", type(error).__name__)
            self._respond(requests, Answer(500))
        self._note_pressure()

    def abandon(self, request: Request, problem: Problem | None = None) -> None:
        """Refuse it if its body is not whole, since no more of that will come."""
        if request in self._reading:
            self.refuse(request, problem or cut_short())

    def turn_away(self, request: Request, problem: Problem) -> None:
        """Refuse one for its headers, under the name of its subscription if it has one."""
        request.started = time.monotonic()
        with suppress(Problem):
            self._handler.screen(request)
        self.refuse(request, problem)

    def refuse(self, request: Request, problem: Problem) -> None:
        self._reading.pop(request, None)
        self._budget.used -= request.held
        request.chunks.clear()
        request.reply(request, self._handler.refusal(request, problem))

    def end_slow_reads(self) -> None:
        """One sweep for all, since a timer for each request would cost more than reading it."""
        self._count_time_held_back()
        earliest = time.monotonic() - self.limits.read_timeout
        for request, before in list(self._reading.items()):
            if request.started + (self._held_back_for - before if request.http == "2" else 0) < earliest:
                self.abandon(request, too_slow(self.limits.read_timeout))
        self._note_pressure()

    def _count_time_held_back(self) -> None:
        now = time.monotonic()
        self._held_back_for += now - self._counted_until if self.under_pressure else 0
        self._counted_until = now

    def _respond(self, requests: Sequence[Request], answer: Answer) -> None:
        for request in requests:
            if request.held:  # or it has had its answer
                self._budget.used -= request.held
                self._unanswered -= 1
                request.held, request.body = 0, b""  # whatever still refers to the request
                request.reply(request, answer)
        self._note_pressure()

    def _note_pressure(self) -> None:
        """Senders are held back when half of the budget is used, but only while waiting will free some."""
        under_pressure = self._unanswered > 0 and self._budget.used > self._budget.size // 2
        if under_pressure != self.under_pressure:
            self._count_time_held_back()
            self.under_pressure = under_pressure
            self._on_pressure()
