"""The aiohttp listener: HTTP/1.1 alone, for use behind a proxy that ends HTTP/2."""

import asyncio
from collections.abc import AsyncIterator

from aiohttp import StreamReader, web
from aiohttp.http import HttpProcessingError

from bridge.config.settings import Limits
from bridge.listener.messages import Handler, HungUp

_MAX_HEADERS = 64


class _Request:
    http = "1.1"

    def __init__(self, request: web.BaseRequest) -> None:
        self._request = request
        self.method = request.method
        self.path = request.path
        self.query = request.rel_url.raw_query_string

    def header(self, name: str) -> str | None:
        return self._request.headers.get(name)

    async def body(self) -> bytes:
        content = self._request.content
        if content.is_eof():
            return _arrived(content)
        return b"".join([chunk async for chunk in self.chunks()])

    async def chunks(self) -> AsyncIterator[bytes]:
        content = self._request.content
        try:
            if (self.header("expect") or "").lower() == "100-continue":
                await self._request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
                self._request.writer.output_size = 0
            async for chunk in content.iter_any():
                yield chunk
        except (OSError, HttpProcessingError, web.RequestPayloadError):
            if not content.is_eof():
                raise HungUp from None
            yield _arrived(content)


def _arrived(content: StreamReader) -> bytes:
    """What is in the buffer. aiohttp would withhold even a whole body once its sender has hung up."""
    content._exception = None
    return content.read_nowait()


class Http1Listener:
    protocols = ("http/1.1",)

    def __init__(self, handler: Handler, limits: Limits) -> None:
        async def handle(request: web.BaseRequest) -> web.Response:
            self._silent.discard(request.protocol)
            status, headers, body = await handler(_Request(request))
            return web.Response(status=status, headers=headers, body=body or None)

        self._server = web.Server(
            handle,
            access_log=None,
            auto_decompress=False,
            max_line_size=limits.headers,
            max_field_size=limits.headers,
            max_headers=_MAX_HEADERS,
            keepalive_timeout=75,
        )
        self._limits = limits
        self._silent: set[web.RequestHandler] = set()  # connections that have not yet sent a request

    @property
    def connections(self) -> int:
        return len(self._server.connections)

    async def start(self) -> None:
        pass

    def connect(self) -> asyncio.Protocol:
        connection = self._server()
        self._silent.add(connection)
        asyncio.get_running_loop().call_later(self._limits.read_timeout, self._drop_if_silent, connection)
        return connection

    def _drop_if_silent(self, connection: web.RequestHandler) -> None:
        if connection in self._silent:
            self._silent.remove(connection)
            connection.force_close()

    async def stop(self, patience: float) -> None:
        await self._server.shutdown(patience / 2)  # it waits twice
