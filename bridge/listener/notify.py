"""The notifUri: which requests are notifications, and the one way from each to its records and its answer."""

import asyncio
import time
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

from bridge import metrics
from bridge.config.settings import Limits
from bridge.errors import Problem, Transient
from bridge.events.bodies import Body
from bridge.events.source import Source
from bridge.health import incident
from bridge.listener.intake import Budget
from bridge.listener.messages import NO_SUBSCRIPTION, PROBE_PATH, Answer, Request, Respond, problem_answer
from bridge.listener.refusals import Reason, Refusal, Refusals, reason_of
from bridge.logs import log
from bridge.pipeline import Pipeline, Prepared
from bridge.tasks import Tasks, all_of

_ACCEPTED = Answer(204)
_TOPIC = itemgetter(0)


class Routing(NamedTuple):
    """What a request's target may stand for."""

    find: Callable[[bytes], Source | None]  # its subscription
    find_retired: Callable[[bytes], Source | None]  # the one that it once had
    is_from_nrf: Callable[[str], bool]  # whether a path is the one at which the NRF tells of changes
    unready: Callable[[], str | None]  # for a load balancer's probe


class NotifyHandler:
    def __init__(self, routing: Routing, pipeline: Pipeline, limits: Limits, server: str) -> None:
        self.budget = Budget(limits.in_flight)
        self.refusals = Refusals()
        self._routing = routing
        self._pipeline = pipeline
        self._largest = limits.body
        self._server = server
        self._waiting: deque[tuple[Request, Respond]] = deque()  # for room for their records
        self._records_size = 0  # of those that are decoded, and not yet durable
        self._tasks = Tasks()

    def screen(self, request: Request) -> None:
        """Sets `request.route` to its subscription, or to its answer if it is no notification."""
        request.route = self._routing.find(request.target)
        if request.route is None:
            if request.path in ("/healthz", "/readyz"):
                why = self._routing.unready() if request.path == "/readyz" else None
                request.route = Answer(
                    503 if why else 200, [("content-type", "text/plain")], f"{why or 'ok'}\n".encode()
                )
                return
            if not self._routing.is_from_nrf(request.path):
                request.route = self._routing.find_retired(request.target)
                reason = Reason.RETIRED_URI if request.route else Reason.UNKNOWN_URI
                raise Refusal(reason, 404, "SUBSCRIPTION_NOT_FOUND", NO_SUBSCRIPTION)
            request.route = _ACCEPTED
        if request.method != b"POST":
            raise Problem(405, None, "notifications are sent with POST", headers=[("allow", "POST")])

    def handle(self, requests: list[Request], respond: Respond) -> None:
        """Both versions of HTTP hand every whole request to this."""
        for request in requests:
            if isinstance(request.route, Answer):
                respond([request], request.route)
            else:
                self._waiting.append((request, respond))
        self._decode_and_publish()

    def _decode_and_publish(self) -> None:
        """Records can be far larger than their bodies, so requests wait while those fill half the budget."""
        # Each request waits for its own topics only, and those with the same ones are answered together.
        alike: dict[frozenset[str], dict[Request, Prepared]] = defaultdict(dict)
        in_order, most = [], self.budget.size // 2
        while self._waiting and self._records_size < most:
            request, respond = self._waiting.popleft()
            body = Body(request.body, request.headers, self._largest)
            if body.is_small():
                in_order.append(prepared := self._pipeline.prepare(body, request.route))
                alike[frozenset(map(_TOPIC, prepared.records))][request] = prepared
                self._records_size += prepared.size
                self.budget.charge(request, prepared.size)
            else:
                self._tasks.start(self._take_large(request, body, respond))
        durable = self._pipeline.publish(in_order) if in_order else {}
        for topics, batch in alike.items():
            stored = all_of([durable[topic] for topic in topics])
            stored.add_done_callback(partial(self._stored, batch, respond))

    def _stored(self, batch: dict[Request, Prepared], respond: Respond, durable: asyncio.Future[Any]) -> None:
        self._records_size -= sum([prepared.size for prepared in batch.values()])
        self._answer(batch, respond, durable)
        if self._waiting:
            self._decode_and_publish()

    async def _take_large(self, request: Request, body: Body, respond: Respond) -> None:
        """Decode a large body on a thread.

        Only one has records at a time, so they need no share of the budget.
        """
        async with self._pipeline.preparing_large(body, request.route) as prepared:
            await asyncio.wait([durable := all_of(list(self._pipeline.publish([prepared]).values()))])
            self._answer({request: prepared}, respond, durable)

    def _answer(self, batch: dict[Request, Prepared], respond: Respond, durable: asyncio.Future[Any]) -> None:
        if error := Transient("stopping") if durable.cancelled() else durable.exception():
            respond([*batch], self._counted([*batch], error))
            return
        taken = {request: prepared.decoded for request, prepared in batch.items() if prepared.decoded}
        self._pipeline.count(taken.values())
        respond([*taken], self._counted([*taken], None))
        for request, prepared in batch.items() if len(taken) < len(batch) else ():
            if prepared.error:
                respond([request], self._counted([request], prepared.error))

    def refusal(self, request: Request, problem: Problem) -> Answer:
        if request.target.endswith(PROBE_PATH.encode()):  # our own look at public_url
            return problem_answer(problem, self._server)
        return self._counted([request], problem)

    def dropped(self, reason: Reason, peer: str, detail: str = "") -> None:
        self.refusals.add(reason, peer, detail)
        if reason.loses_events:
            self._pipeline.books.lose(None)

    def _counted(self, requests: Sequence[Request], error: BaseException | None) -> Answer:
        """The answer to these requests, once it has been counted."""
        problem, now = None if error is None else _as_problem(error), time.monotonic()
        metrics.NOTIFICATIONS.add(problem.status if problem else 204, count=len(requests))
        for request in requests:
            metrics.ANSWER_SECONDS.observe(now - request.started)
            if problem:
                source = request.route if isinstance(request.route, Source) else None
                self.refusals.add(reason := reason_of(problem), request.peer, problem.detail, source)
                if reason.loses_events and (source or b"notify" in request.target or not request.target):
                    self._pipeline.books.lose(source, now - request.started)
        return problem_answer(problem, self._server) if problem else _ACCEPTED


def _as_problem(error: BaseException) -> Problem:
    if isinstance(error, Problem):
        return error
    if isinstance(error, Transient):
        return Refusal(
            Reason.NOWHERE_TO_STORE, 503, "NF_CONGESTION", "neither Kafka nor the spool can take it now"
        )
    log.error("a notification could not be handled", exc_info=error)
    incident("handling notifications", "an unexpected failure; see the log")
    return Problem(500, "SYSTEM_FAILURE", "the bridge failed; see its log")
