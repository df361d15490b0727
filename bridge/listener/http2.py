"""The Granian listener: HTTP/2 and HTTP/1.1 on one port."""

import asyncio
import tempfile
from collections.abc import AsyncIterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from granian.constants import Interfaces
from granian.http import HTTP1Settings, HTTP2Settings
from granian.rsgi import ProtocolClosed, ProtocolError  # type: ignore[attr-defined]
from granian.server.embed import Server

from bridge.config.settings import Limits
from bridge.errors import Permanent
from bridge.listener.messages import Handler, HungUp
from bridge.listener.relay import Relay

_STREAMS = 1024
_DISCARD_TIME = 1.0


class _Request:
    __slots__ = ("_protocol", "_rest", "_scope", "header", "method", "path")

    def __init__(self, scope: Any, protocol: Any) -> None:
        self._scope = scope
        self._protocol = protocol
        self._rest: Any = protocol  # what is unread of the body
        self.method = scope.method
        self.path = scope.path
        self.header = scope.headers.get

    @property
    def query(self) -> str:
        return str(self._scope.query_string)

    @property
    def http(self) -> str:
        return str(self._scope.http_version)

    async def body(self) -> bytes:
        self._rest = None
        try:
            return await self._protocol()  # type: ignore[no-any-return]
        except (ProtocolClosed, ProtocolError):
            raise HungUp from None

    def chunks(self) -> AsyncIterator[bytes]:
        if self._rest is self._protocol:
            self._rest = self._stream()
        return self._rest  # type: ignore[no-any-return]

    async def _stream(self) -> AsyncIterator[bytes]:
        try:
            async for chunk in self._protocol:
                yield chunk
        except (ProtocolClosed, ProtocolError):
            raise HungUp from None

    async def discard(self) -> None:
        """An early answer resets the stream, and some clients, curl 7 among them, then report only that."""
        if self._rest is not None:
            with suppress(HungUp, TimeoutError):
                async with asyncio.timeout(_DISCARD_TIME):
                    async for _ in self.chunks():
                        pass


class _Application:
    def __init__(self, handler: Handler) -> None:
        self._handler = handler

    async def __rsgi__(self, scope: Any, protocol: Any) -> None:
        status, headers, body = await self._handler(request := _Request(scope, protocol))
        if status >= 400 and scope.http_version == "2":
            await request.discard()
        if body:
            protocol.response_bytes(status, headers, body)
        else:
            protocol.response_empty(status, headers)


class Http2Listener:
    """Granian listens on a private Unix socket, and each connection to our port is relayed there."""

    protocols = ("h2", "http/1.1")

    def __init__(self, handler: Handler, limits: Limits) -> None:
        try:
            self._directory = tempfile.TemporaryDirectory(prefix="sbi-bridge-")
        except OSError:
            raise Permanent("the HTTP/2 listener needs a writable temporary directory; set TMPDIR") from None
        self._path = Path(self._directory.name, "socket")
        self._limits = limits
        self._relays: set[Relay] = set()
        self._server = Server(
            _Application(handler),
            uds=self._path,
            interface=Interfaces.RSGI,
            websockets=False,
            backlog=2 * limits.connections,
            backpressure=2 * limits.connections,  # the port keeps the count
            http1_settings=HTTP1Settings(
                header_read_timeout=int(limits.read_timeout * 1000), max_buffer_size=limits.headers
            ),
            http2_settings=HTTP2Settings(
                max_concurrent_streams=_STREAMS,
                max_headers_size=limits.headers,
                keep_alive_interval=30_000,  # frees the connections of peers that have vanished
            ),
            log_enabled=False,
        )

    @property
    def connections(self) -> int:
        return len(self._relays)

    def connect(self) -> asyncio.Protocol:
        return Relay(str(self._path), self._limits.read_timeout, self._relays)

    async def start(self) -> None:
        self._serving = asyncio.create_task(self._server.serve())
        while not self._path.exists() and not self._serving.done():
            await asyncio.sleep(0.001)
        if self._serving.done():
            raise Permanent(f"cannot listen on {self._path}; set TMPDIR: {self._serving.exception()}")

    async def stop(self, patience: float) -> None:
        """Say GOAWAY and finish what is under way. A peer that never answers that is cut off."""
        self._server.stop()  # type: ignore[no-untyped-call]
        try:
            await asyncio.wait([self._serving], timeout=patience)
            await asyncio.sleep(0.01)  # the last answers are still in the relays
        finally:
            for relay in list(self._relays):
                relay.close()
            await asyncio.wait([self._serving], timeout=1)
            self._directory.cleanup()
