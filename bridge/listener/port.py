"""One port: it accepts connections, ends TLS, and hands them to either listener."""

import asyncio
import socket
import ssl

from bridge.config.settings import Limits, ServerTls
from bridge.config.values import Address
from bridge.errors import Permanent
from bridge.health import Health
from bridge.listener.http1 import Http1Listener
from bridge.listener.http2 import Http2Listener
from bridge.listener.messages import Handler
from bridge.logs import log
from bridge.sbi import tls
from bridge.tasks import Tasks


def bind(address: Address, setting: str) -> socket.socket:
    if address.host == "::" and not socket.has_dualstack_ipv6():  # `[::]` means every address that there is
        address = address._replace(host="0.0.0.0")
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    try:
        listening = socket.create_server(
            address, family=family, backlog=1024, dualstack_ipv6=address.host == "::"
        )
    except OSError as error:
        cause = str(error.strerror).partition(" (while")[0]
        raise Permanent(f"cannot listen on {address} ({setting}): {cause}") from None
    listening.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    listening.setblocking(False)
    return listening


class Port:
    def __init__(
        self,
        listening: socket.socket,
        handler: Handler,
        *,
        http2: bool = True,
        limits: Limits | None = None,
        certificates: ServerTls | None = None,
    ) -> None:
        self._listening = listening
        self._limits = limits or Limits()
        self._listener = (Http2Listener if http2 else Http1Listener)(handler, self._limits)
        self._certificates = certificates
        self._tasks = Tasks()

    async def open(self) -> None:
        version, context = tls.version(self._certificates), self._context()
        await self._listener.start()
        self._accepting = await self._accept(context)
        if self._certificates:
            self._tasks.start(self._follow_renewals(version))

    async def close(self, patience: float) -> None:
        await self._tasks.finish()
        self._accepting.close()
        self._listening.close()
        await self._listener.stop(patience)

    def _context(self) -> ssl.SSLContext | None:
        return (
            tls.server_context(self._certificates, self._listener.protocols) if self._certificates else None
        )

    async def _accept(self, context: ssl.SSLContext | None) -> asyncio.Server:
        return await asyncio.get_running_loop().create_server(
            lambda: (
                self._listener.connect() if self._listener.connections < self._limits.connections else _Full()
            ),
            sock=self._listening.dup(),
            backlog=1024,
            ssl=context,
            ssl_handshake_timeout=self._limits.read_timeout if context else None,
        )

    async def _follow_renewals(self, version: object) -> None:
        """The socket stays open throughout, and so does every connection."""
        health = Health("renewing the certificate")
        while True:
            await asyncio.sleep(1)
            if (found := tls.version(self._certificates)) == version:
                continue
            try:
                context = self._context()
            except Permanent as error:
                health.failed(error)
                continue
            old, self._accepting, version = self._accepting, await self._accept(context), found
            old.close()
            health.worked()
            log.info("certificate renewed")


class _Full(asyncio.Protocol):
    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        transport.close()
