"""The bridge's HTTP/2 listener with a handler that reads the body and does nothing."""

import asyncio
import sys

import uvloop

from bridge.config.values import Address
from bridge.errors import Problem
from bridge.listener.messages import Answer, Request, Respond
from bridge.listener.port import Port, bind
from bridge.listener.refusals import Reason


class Nothing:
    def screen(self, request: Request) -> None:
        pass

    def handle(self, requests: list[Request], respond: Respond) -> None:
        respond(requests, Answer(204))

    def refusal(self, request: Request, problem: Problem) -> Answer:
        return Answer(problem.status)

    def dropped(self, reason: Reason, peer: str, detail: str = "") -> None:
        pass


async def main() -> None:
    await Port(bind(Address("127.0.0.1", int(sys.argv[3])), "the ceiling"), Nothing()).open()
    await asyncio.Event().wait()


uvloop.run(main())
