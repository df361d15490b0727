"""The notifUri. One handler serves it behind both listeners."""

import asyncio
import time
from collections.abc import Callable

from bridge import metrics
from bridge.config.settings import Limits
from bridge.errors import Problem, Transient
from bridge.events.source import Source
from bridge.listener.bodies import Body, Budget, congested
from bridge.listener.ingest import Ingest
from bridge.listener.messages import Answer, HungUp, Request, problem_answer
from bridge.logs import log

_ACCEPTED = Answer(204, [])


class NotifyHandler:
    def __init__(
        self, find: Callable[[str], Source | None], ingest: Ingest, limits: Limits, server: str
    ) -> None:
        self.budget = Budget(limits)
        self.is_from_nrf: Callable[[str], bool] = lambda path: False
        self._find = find
        self._ingest = ingest
        self._server = server

    async def __call__(self, request: Request) -> Answer:
        body = Body(self.budget)
        try:
            source = self._find(request.path)
            if source is None and self.is_from_nrf(request.path):
                return _ACCEPTED
            if source is None:
                raise Problem(404, "SUBSCRIPTION_NOT_FOUND", "no subscription has this notifUri")
            if request.method != "POST":
                raise Problem(405, None, "notifications are sent with POST", headers=[("allow", "POST")])
            received = await body.read(request)
            plain = received if body.encoding is None else await self._inflate(body, received, source)
            await self._ingest.accept(plain, source, received, body.encoding)
            answer = _ACCEPTED
        except Exception as error:
            answer = problem_answer(_as_problem(error), self._server)
        finally:
            body.release()
        metrics.NOTIFICATIONS.counts[(answer.status,)] += 1
        metrics.ANSWER_SECONDS.observe(time.monotonic() - body.started)
        return answer

    async def _inflate(self, body: Body, received: bytes, source: Source) -> bytes:
        try:
            return body.inflate(received)
        except Problem as problem:
            if problem.status == 400:
                await self._ingest.refuse(problem, source, received, body.encoding)
            raise

    async def idle(self) -> None:
        """Wait until every request has had its answer."""
        while self.budget.used:
            await asyncio.sleep(0.01)


def _as_problem(error: Exception) -> Problem:
    if isinstance(error, Problem):
        return error
    if isinstance(error, Transient):
        return congested("neither Kafka nor the spool can take it now")
    if isinstance(error, HungUp):
        return Problem(400, "INVALID_MSG_FORMAT", "the body was cut short")
    log.error("a notification could not be handled", exc_info=error)
    return Problem(500, "SYSTEM_FAILURE", "the bridge failed; see its log")
