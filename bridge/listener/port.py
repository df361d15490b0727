"""One port: it accepts connections, ends TLS, and gives each to HTTP/1.1 or HTTP/2 by its first bytes."""

import asyncio
import socket
import ssl
import time
from collections.abc import Callable
from typing import Any, cast

from bridge import metrics
from bridge.config.settings import Limits, ServerTls
from bridge.config.values import Address
from bridge.errors import Permanent
from bridge.health import Health
from bridge.listener.http1 import MAX_HEADERS, Http1, Http1Server
from bridge.listener.http2 import PREFACE, Http2
from bridge.listener.intake import Budget, Intake
from bridge.listener.messages import Handler
from bridge.logs import log
from bridge.net import tls
from bridge.tasks import Tasks

_BACKLOG = 4096
_GRACE = 1.0  # at a stop, for requests that were already on the wire


def bind(address: Address, setting: str) -> socket.socket:
    if address.host == "::" and not socket.has_dualstack_ipv6():  # `[::]` means every address that there is
        address = address._replace(host="0.0.0.0")
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    try:
        listening = socket.create_server(
            address, family=family, backlog=_BACKLOG, dualstack_ipv6=address.host == "::"
        )
    except OSError as error:
        cause = str(error.strerror).partition(" (while")[0]
        raise Permanent(
            f"cannot listen on {address} ({setting}): {cause}",
            fix="choose another address, or stop what holds it",
        ) from None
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
        budget: Budget | None = None,
        certificates: ServerTls | None = None,
    ) -> None:
        self._listening = listening
        self._http2 = http2
        self._limits = limits = limits or Limits()
        self._certificates = certificates
        self._intake = Intake(handler, limits, budget or Budget(limits.in_flight), self._follow_pressure)
        self._http1 = Http1Server(self._intake, limits.headers * (1 if http2 else MAX_HEADERS))
        self._connections: set[_Undecided | Http1 | Http2] = set()
        self._stopping = False
        self._tasks = Tasks()

    async def open(self) -> None:
        version = tls.version(self._certificates)
        self._accepting = await self._accept(self._context())
        self._tasks.start(self._keep_time())
        if self._certificates:
            self._renewing = self._tasks.start(self._follow_renewals(version))

    async def close(self, time_limit: float) -> None:
        """Take no new connection, and finish what is under way. What outlasts `time_limit` is cut off."""
        self._stopping, started = True, time.monotonic()
        if self._certificates:
            self._renewing.cancel()
        self._accepting.close()
        self._listening.close()
        for connection in list(self._connections):
            connection.say_goodbye()
        try:
            while (waited := time.monotonic() - started) < time_limit:
                parting = any(isinstance(connection, Http2) for connection in self._connections)
                grace = _GRACE if parting else _GRACE / 10 if self._connections else 0
                over = self._intake.idle and waited >= grace
                await asyncio.sleep(0.01)  # also for the last answers to leave
                if over:
                    break
        finally:
            for connection in list(self._connections):
                connection.close()
            await self._tasks.finish()

    def _context(self) -> ssl.SSLContext | None:
        protocols = ("h2", "http/1.1") if self._http2 else ("http/1.1",)
        return tls.server_context(self._certificates, protocols) if self._certificates else None

    async def _accept(self, context: ssl.SSLContext | None) -> asyncio.Server:
        return await asyncio.get_running_loop().create_server(
            lambda: _Undecided(self._connections, self._limits, self._choose),
            sock=self._listening.dup(),
            backlog=_BACKLOG,
            ssl=context,
            ssl_handshake_timeout=self._limits.read_timeout if context else None,
        )

    def _choose(self, transport: asyncio.Transport, opening: bytes) -> bool:
        """Hand a connection over. False while its opening could still become HTTP/2's preface."""
        secure = transport.get_extra_info("ssl_object")
        http2 = self._http2 and (
            opening.startswith(PREFACE) or bool(secure and secure.selected_alpn_protocol() == "h2")
        )
        if self._http2 and not http2 and PREFACE.startswith(opening):
            return False
        forget = self._connections.discard
        connection = Http2(self._intake, forget) if http2 else Http1(self._http1, self._intake, forget)
        self._connections.add(connection)
        transport.set_protocol(connection)
        connection.connection_made(transport)
        connection.data_received(opening)
        if self._stopping:
            connection.say_goodbye()
        return True

    def _follow_pressure(self) -> None:
        for connection in list(self._connections):
            connection.follow_pressure()

    async def _keep_time(self) -> None:
        while True:
            await asyncio.sleep(min(self._limits.read_timeout / 10, 0.5))
            self._intake.end_slow_reads()
            now = time.monotonic()
            for connection in list(self._connections):
                connection.tick(now)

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


class _Undecided(asyncio.Protocol):
    """A connection that has yet to show which version of HTTP it speaks."""

    def __init__(
        self, everyone: set[Any], limits: Limits, choose: Callable[[asyncio.Transport, bytes], bool]
    ) -> None:
        self._everyone = everyone
        self._limits = limits
        self._choose = choose
        self._bytes = b""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport, self._since = cast(asyncio.Transport, transport), time.monotonic()
        if len(self._everyone) < self._limits.connections:
            self._everyone.add(self)
        else:
            metrics.REFUSED_CONNECTIONS.add()
            self.close()

    def data_received(self, data: bytes) -> None:
        self._bytes += data
        if self in self._everyone and self._choose(self._transport, self._bytes):
            self._everyone.discard(self)

    def connection_lost(self, error: Exception | None) -> None:
        self._everyone.discard(self)

    def tick(self, now: float) -> None:
        if now - self._since > self._limits.read_timeout:
            self.close()

    def follow_pressure(self) -> None:
        pass

    def say_goodbye(self) -> None:
        pass

    def close(self) -> None:
        self._transport.close()
