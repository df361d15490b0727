"""A network between the bridge and one broker, on loopback, that can be made slow, broken or silent."""

import asyncio
import io
import struct
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Self

from aiokafka.protocol import produce

PRODUCE, METADATA, OFFSET_FETCH = 0, 3, 9  # Kafka's API keys
_COORDINATOR_LOAD_IN_PROGRESS = 14

# Takes an answer's API key and its bytes after the length. Gives the bytes to pass on, or None to hang up.
Tamper = Callable[[int, bytes], bytes | None]


def still_loading(key: int, answer: bytes) -> bytes:
    """A Tamper. To OffsetFetch version 3, a coordinator that is loading gives no topics and a code."""
    if key != OFFSET_FETCH:
        return answer
    return answer[:4] + struct.pack(">iih", 0, 0, _COORDINATOR_LOAD_IN_PROGRESS)


def _refusal(request: bytes, code: int) -> bytes:
    body = io.BytesIO(request[10 + int.from_bytes(request[8:10]) :])
    ((topic, ((partition, _),)),) = produce.ProduceRequest_v8.decode(body).topics
    answer: bytes = produce.ProduceResponse_v8(
        [(topic, [(partition, code, -1, -1, -1, [], None)])], 0
    ).encode()
    return request[4:8] + answer


class Proxy:
    def __init__(self, port: int, behind: int, encrypted: bool = False) -> None:
        """An `encrypted` stream is passed on as it is. Any other is read as Kafka's protocol."""
        self.delay = 0.0  # of each answer
        self.largest_request: int | None = None  # it hangs up on a larger one, as a broker does
        self.tamper: Tamper | None = None
        # Takes a Produce request for one partition. Gives an error code to answer in the broker's place.
        self.refuse: Callable[[bytes], int | None] = lambda request: None
        self.connections = 0
        self.requests: Counter[int] = Counter()  # by API key
        self.largest_answer = 0
        self._ports = port, behind
        self._encrypted = encrypted
        self._audible = asyncio.Event()
        self._audible.set()
        self._links: set[asyncio.Task[None]] = set()

    async def __aenter__(self) -> Self:
        self._server = await asyncio.start_server(self._accept, "127.0.0.1", self._ports[0])
        return self

    async def __aexit__(self, *error: object) -> None:
        self._server.close()
        self.cut()

    def cut(self) -> None:
        """Break every connection. New ones are taken."""
        for link in self._links:
            link.cancel()

    @contextmanager
    def silent(self) -> Iterator[None]:
        """Connections are taken and nothing passes. Afterwards, all that was sent meanwhile arrives late."""
        self._audible.clear()
        try:
            yield
        finally:
            self._audible.set()

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self.connections += 1
        self._links.add(link := asyncio.create_task(self._link(reader, writer)))
        link.add_done_callback(self._links.discard)

    async def _link(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        ends, keys = [writer], dict[bytes, int]()  # the API key of each request, by its correlation id
        try:
            with suppress(OSError, ExceptionGroup):
                answers, requests = await asyncio.open_connection("127.0.0.1", self._ports[1])
                ends.append(requests)
                async with asyncio.TaskGroup() as both:
                    both.create_task(self._up(reader, requests, keys, writer))
                    both.create_task(self._down(answers, writer, keys))
        finally:
            for end in ends:
                end.close()

    async def _next(self, reader: asyncio.StreamReader) -> bytes:
        if self._encrypted:
            data = await reader.readexactly(1) + await reader.read(65536)
        else:
            data = await reader.readexactly(int.from_bytes(await reader.readexactly(4)))
        await self._audible.wait()
        return data

    async def _pass_on(self, writer: asyncio.StreamWriter, data: bytes) -> None:
        writer.write(data if self._encrypted else len(data).to_bytes(4) + data)
        await writer.drain()

    async def _up(
        self,
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
        keys: dict[bytes, int],
        back: asyncio.StreamWriter,
    ) -> None:
        while True:
            request = await self._next(reader)
            if self.largest_request and len(request) > self.largest_request:
                raise ConnectionError
            if not self._encrypted:
                keys[request[4:8]] = key = int.from_bytes(request[:2])
                self.requests[key] += 1
                if key == PRODUCE and (code := self.refuse(request)):
                    await self._pass_on(back, _refusal(request, code))
                    continue
            await self._pass_on(writer, request)

    async def _down(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, keys: dict[bytes, int]
    ) -> None:
        while True:
            answer = await self._next(reader)
            key = keys.pop(answer[:4], -1)
            self.largest_answer = max(self.largest_answer, len(answer))
            if (passed := self.tamper(key, answer) if self.tamper else answer) is None:
                raise ConnectionError
            if self.delay:
                await asyncio.sleep(self.delay)
            await self._pass_on(writer, passed)
