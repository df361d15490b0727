"""The bridge's HTTP/2 listener with a handler that reads the body and does nothing."""

import asyncio
import sys

import uvloop

from bridge.config.values import Address
from bridge.listener.messages import Answer, Request
from bridge.listener.port import Port, bind


async def handle(request: Request) -> Answer:
    await request.body()
    return Answer(204)


async def main() -> None:
    await Port(bind(Address("127.0.0.1", int(sys.argv[3])), "the ceiling"), handle).open()
    await asyncio.Event().wait()


uvloop.run(main())
