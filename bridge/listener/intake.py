"""Collects request bodies for both versions of HTTP, within the limits on size, time and memory."""

import time
from collections.abc import Callable, Sequence

from bridge.config.settings import Limits
from bridge.errors import Problem
from bridge.listener.bodies import congested, too_large
from bridge.listener.messages import Answer, Handler, Request

_REQUEST_COST = 4096  # what a request holds in memory apart from its body
_CHUNK_COST = 64  # and each piece of a body that comes in many
_SMALL = 65_536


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
        self._reading: dict[Request, None] = {}  # the oldest first
        self._unanswered = 0  # requests that only wait for their answer

    @property
    def idle(self) -> bool:
        return not (self._reading or self._unanswered)

    def begin(self, request: Request, now: float, header_size: int, header_limit: int) -> bool:
        """False if the request has been refused. Each version of HTTP measures headers in its own way."""
        request.started = now
        try:
            if header_size > header_limit:
                raise Problem(431, None, f"the headers are larger than {header_limit} bytes")
            self._handler.screen(request)
            length = int(request.headers.get(b"content-length", 0))  # both parsers have checked it
            if length > self.limits.body:
                raise too_large(self.limits.body)
            # A large body pays as it comes, so that announcing one and not sending it reserves nothing.
            self._budget.hold(request, _REQUEST_COST + (length if length <= _SMALL else 0))
        except Problem as problem:
            self.refuse(request, problem)
            return False
        self._reading[request] = None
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
        reading = self._reading
        for request in requests:
            del reading[request]
            request.body = b"".join(request.chunks)
            request.chunks.clear()
        self._unanswered += len(requests)
        self._handler.handle(requests, self._respond)
        self._note_pressure()

    def abandon(self, request: Request) -> None:
        """Its sender went away before the body was whole."""
        if request in self._reading:
            self.refuse(request, Problem(400, "INVALID_MSG_FORMAT", "the body was cut short"))

    def refuse(self, request: Request, problem: Problem) -> None:
        self._reading.pop(request, None)
        self._budget.used -= request.held
        request.chunks.clear()
        request.reply(request, self._handler.refusal(request, problem))

    def end_slow_reads(self) -> None:
        """One sweep for all, since a timer for each request would cost more than reading it."""
        earliest = time.monotonic() - self.limits.read_timeout
        for request in [request for request in self._reading if request.started < earliest]:
            self.refuse(
                request, Problem(408, None, f"the body did not arrive within {self.limits.read_timeout:g} s")
            )
        self._note_pressure()

    def _respond(self, requests: Sequence[Request], answer: Answer) -> None:
        for request in requests:
            self._budget.used -= request.held
            request.reply(request, answer)
        self._unanswered -= len(requests)
        self._note_pressure()

    def _note_pressure(self) -> None:
        """Senders are held back when half of the budget is used, but only while waiting will free some."""
        under_pressure = self._unanswered > 0 and self._budget.used > self._budget.size // 2
        if under_pressure != self.under_pressure:
            self.under_pressure = under_pressure
            self._on_pressure()
