"""A request and its answer, as a handler sees them behind either listener."""

import json
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from http import HTTPStatus
from typing import Any, NamedTuple, Protocol

from bridge.errors import Problem


class HungUp(Exception):
    """The sender went away before its body was whole."""


class Request(Protocol):
    method: str
    path: str

    @property
    def query(self) -> str: ...

    @property
    def http(self) -> str:
        """The version: "1.1" or "2"."""

    def header(self, name: str) -> str | None: ...

    async def body(self) -> bytes:
        """The whole body. Only for a request whose Content-Length is known to be small."""

    def chunks(self) -> AsyncIterator[bytes]:
        """The body as it arrives. It may end early without an error."""


class Answer(NamedTuple):
    status: int
    headers: Sequence[tuple[str, str]] = ()
    body: bytes = b""


Handler = Callable[[Request], Awaitable[Answer]]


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
