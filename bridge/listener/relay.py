"""Passes one connection's bytes to Granian and back, and holds back the news that its sender has gone.

Granian drops a whole request if it reads the close of the connection along with it. That happens
whenever an SMF hangs up quickly, or this process was off the CPU for a moment.
"""

import asyncio
from typing import cast

_GRACE = 2.0
_PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"


class Relay(asyncio.Protocol):
    """The sender's end."""

    def __init__(self, path: str, patience: float, everyone: set["Relay"]) -> None:
        self._path = path
        self._patience = patience
        self._everyone = everyone
        self._inner: asyncio.Transport | None = None
        self._opening = b""  # what came before the inner connection was made
        self._dialling: asyncio.Task[None] | None = None
        self._http2 = self._answered = self._gone = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.outer = cast(asyncio.Transport, transport)
        self._everyone.add(self)
        # Granian would wait for ever to learn which protocol a silent peer speaks.
        self._timer = asyncio.get_running_loop().call_later(self._patience, self.close)

    def data_received(self, data: bytes) -> None:
        self._answered = False
        if self._inner:
            self._inner.write(data)
            return
        self._opening += data
        if not self._dialling and (
            len(self._opening) >= len(_PREFACE) or not _PREFACE.startswith(self._opening)
        ):
            self._timer.cancel()
            self._http2 = self._opening.startswith(_PREFACE)
            self._dialling = asyncio.create_task(self._dial())

    async def _dial(self) -> None:
        try:
            inner, _ = await asyncio.get_running_loop().create_unix_connection(
                lambda: _Inner(self), self._path
            )
        except OSError:
            self.close()
            return
        inner.write(self._opening)
        self._inner, self._opening = inner, b""

    def answer(self, data: bytes) -> None:
        self._answered = True
        if not self.outer.is_closing():
            self.outer.write(data)
        if self._gone and not self._http2:
            self.close()

    def eof_received(self) -> bool:
        self.connection_lost(None)
        return self.outer.can_write_eof()  # it may still be listening for its answer

    def connection_lost(self, error: Exception | None) -> None:
        if self._gone:
            return
        self._gone = True
        if not self._dialling or (self._answered and not self._http2):
            self.close()
        else:
            self._timer = asyncio.get_running_loop().call_later(_GRACE, self.close)

    def pause_writing(self) -> None:
        if self._inner and not self._inner.is_closing():
            self._inner.pause_reading()

    def resume_writing(self) -> None:
        if self._inner and not self._inner.is_closing():
            self._inner.resume_reading()

    def close(self) -> None:
        self._gone = True
        self._timer.cancel()
        self._everyone.discard(self)
        if self._dialling:
            self._dialling.cancel()
        if self._inner:
            self._inner.abort()
        if self.outer.get_write_buffer_size():  # it is not reading, and would never let go
            self.outer.abort()
        self.outer.close()


class _Inner(asyncio.Protocol):
    """Granian's end."""

    def __init__(self, relay: Relay) -> None:
        self._relay = relay

    def data_received(self, data: bytes) -> None:
        self._relay.answer(data)

    def connection_lost(self, error: Exception | None) -> None:
        self._relay.close()

    def pause_writing(self) -> None:
        if not self._relay.outer.is_closing():
            self._relay.outer.pause_reading()

    def resume_writing(self) -> None:
        if not self._relay.outer.is_closing():
            self._relay.outer.resume_reading()
