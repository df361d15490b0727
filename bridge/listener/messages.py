"""A request and its answer, as a handler sees them under either version of HTTP."""

import json
from collections.abc import Callable, Mapping, Sequence
from http import HTTPStatus
from typing import Any, NamedTuple, Protocol
from urllib.parse import unquote

from bridge.errors import Problem
from bridge.listener.refusals import Reason

NO_SUBSCRIPTION = "no subscription has this notifUri"
PROBE_PATH = "/notify/-/probe"  # the bridge asks for it at its own public_url, and knows itself by the 404


class Answer(NamedTuple):
    status: int
    headers: Sequence[tuple[str, str]] = ()
    body: bytes = b""


class Request:
    """It is made when its headers have come. The listener then collects its body."""

    __slots__ = (
        "body",
        "chunks",
        "headers",
        "held",
        "http",
        "method",
        "peer",
        "reply",
        "route",
        "size",
        "started",
        "stream",
        "target",
    )

    body: bytes  # once it is whole
    started: float

    def __init__(
        self,
        method: bytes,
        target: bytes,
        headers: Mapping[bytes, bytes],
        http: str,
        reply: Callable[["Request", Answer], None],
        peer: str,
        stream: int = 0,
    ) -> None:
        self.method = method
        self.target = target  # the path and query, as they were sent
        self.headers = headers  # with names in lower case
        self.http = http  # "1.1" or "2"
        self.reply = reply  # sends the answer, if the peer is still there
        self.peer = peer  # the sender's IP address
        self.stream = stream
        self.route: Any = None  # for the handler's own use
        self.chunks: list[bytes] = []
        self.size = 0  # of the body so far
        self.held = 0  # its share of the in-flight budget

    @property
    def path(self) -> str:
        return unquote(self.target.partition(b"?")[0].decode("latin-1"))

    @property
    def query(self) -> str:
        return self.target.partition(b"?")[2].decode("latin-1")

    def header(self, name: str) -> str | None:
        value = self.headers.get(name.encode())
        return None if value is None else value.decode("latin-1")


Respond = Callable[[Sequence[Request], Answer], None]


class Handler(Protocol):
    def screen(self, request: Request) -> None:
        """Raise Problem to refuse a request before its body is read."""

    def handle(self, requests: list[Request], respond: Respond) -> None:
        """Take whole requests. Each must be given to `respond` once, now or later."""

    def refusal(self, request: Request, problem: Problem) -> Answer:
        """The answer to a request that is refused before `handle`."""

    def dropped(self, reason: Reason, peer: str, detail: str = "") -> None:
        """A connection, or a request of which nothing is known, was turned away."""


class Connection(Protocol):
    """What the port asks of a connection, whatever it speaks."""

    peer: str

    @property
    def idle_since(self) -> float | None:
        """When it opened, or last had a request that was not refused. None while it has one under way."""

    def tick(self, now: float) -> None:
        """Called a few times a second, for its time limits."""

    def follow_pressure(self) -> None:
        """`Intake.under_pressure` has changed."""

    def say_goodbye(self) -> None:
        """Tell the sender to use another connection from now on."""

    def close(self) -> None: ...


def problem_answer(problem: Problem, server: str) -> Answer:
    details: dict[str, Any] = {
        "title": HTTPStatus(problem.status).phrase,
        "status": problem.status,
        "detail": problem.detail,
    }
    if problem.cause:
        details["cause"] = problem.cause
    if problem.invalid:
        details["invalidParams"] = [
            {"param": pointer, "reason": reason} for pointer, reason in problem.invalid
        ]
    headers = [("content-type", "application/problem+json"), ("server", server), *problem.headers]
    return Answer(problem.status, headers, json.dumps(details).encode())
