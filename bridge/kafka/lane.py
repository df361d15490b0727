"""A lane carries one topic's records in order: straight to Kafka while it keeps up, else by the spool."""

import asyncio
import time
from collections.abc import Awaitable, Callable

from bridge.avro.catalog import Record
from bridge.errors import BridgeError, Transient
from bridge.health import incident
from bridge.logs import log
from bridge.loops import Loop
from bridge.spool.commit import GroupCommit
from bridge.spool.queue import Spool
from bridge.tasks import until_it_works

_CHUNK_BYTES, _LARGEST_CHUNK_BYTES = 1_000_000, 8_000_000
# While records keep coming, sends start at least this far apart. A send costs as much CPU as ten requests.
_PACE = 0.003


class _Group(GroupCommit):
    """Records that go to Kafka in one send, unless the deadline comes first."""

    def __init__(self, deadline: asyncio.TimerHandle) -> None:
        super().__init__()
        self.deadline = deadline
        self.diverted = False

    def settle_as(self, stored: asyncio.Future[None]) -> None:
        self.settle(stored.exception())


class Lane:
    """Only one send is under way at a time. What arrives meanwhile forms the next group.

    If Kafka has not confirmed a group within the time limit, the lane *diverts*: that group and all later
    records go to the spool, and are sent from there until it is nearly empty.
    """

    def __init__(
        self,
        topic: str,
        deliver: Callable[[list[Record]], Awaitable[None]],
        spool: Spool | None,
        time_limit: float,
        loop: Loop,
    ) -> None:
        self.loop = loop
        self._topic = topic
        self._deliver = deliver
        self._spool = spool
        self._time_limit = time_limit
        self._spooling = bool(spool and spool.holds(topic))
        self._sending: _Group | None = None
        self._waiting: _Group | None = None
        self._arrived = asyncio.Event()
        self._delivered: set[bytes] = set()  # values that Kafka confirmed late, so draining must skip them
        self._chunk_bytes = _CHUNK_BYTES

    def submit(self, records: list[Record]) -> asyncio.Future[None]:
        if self._spooling and self._spool:
            return self._spool.append(self._topic, records)
        if self._waiting is None:
            self._waiting = _Group(asyncio.get_running_loop().call_later(self._time_limit, self.divert))
            self._arrived.set()
        return self._waiting.add(self._topic, records)

    def store(self, records: list[Record], spool: Spool) -> asyncio.Future[None]:
        """Put records in the spool even if it is full. They take the place of others that are leaving it."""
        self.divert()
        return spool.append(self._topic, records, beyond_limit=True)

    def divert(self, cause: Exception | None = None) -> None:
        """Stop waiting for Kafka: what is unconfirmed goes to the spool, and the rest behind it."""
        self._spooling = True
        for group in (self._sending, self._waiting):
            if group is None or group.diverted:
                continue
            group.diverted = True
            group.deadline.cancel()
            if self._spool:
                self._spool.append(self._topic, group.records[self._topic]).add_done_callback(group.settle_as)
            else:
                group.settle(cause or Transient("Kafka did not confirm in time"))
        self._waiting = None
        self._arrived.set()

    async def run(self) -> None:
        await self.loop.run(self._work)

    async def _work(self) -> None:
        while True:
            self.loop.advanced()
            if self._spool and self._spool.holds(self._topic):
                await self._drain_until_it_works(self._spool)
                continue
            self._spooling = False
            self._delivered.clear()
            if self._waiting:
                next_send = time.monotonic() + _PACE
                await self._send(self._waiting)
                if self._waiting and (pause := next_send - time.monotonic()) > 0:
                    await asyncio.sleep(pause)
            else:
                self._arrived.clear()
                self.loop.rest()
                await self._arrived.wait()

    async def _send(self, group: _Group) -> None:
        self._sending, self._waiting = group, None
        records = group.records[self._topic]
        try:
            await self._deliver(records)
        except Exception as error:
            if not isinstance(error, BridgeError):
                log.error("publishing failed unexpectedly", topic=self._topic, exc_info=error)
                incident("a lane", "an unexpected failure; see the log")
            self.divert(error)
        except asyncio.CancelledError:
            self.divert()
            raise
        else:
            if group.diverted:
                self._delivered = {record.value for record in records}
            group.deadline.cancel()
            group.settle()
        finally:
            self._sending = None

    async def _drain_until_it_works(self, spool: Spool) -> None:
        async for attempt in until_it_works():
            with attempt:
                self.loop.advanced()  # a retry is no stall: `_drain` reports its own failures
                await self._drain(spool)

    async def _drain(self, spool: Spool) -> None:
        """Move one chunk from the spool to Kafka."""
        before = spool.stored[self._topic]
        chunk = await spool.read(self._topic, self._chunk_bytes)
        records = chunk.records
        if self._delivered:
            records = [record for record in records if record.value not in self._delivered]
        if records:
            await self._deliver(records)
        if not chunk.more:
            # Nearly caught up. New records now wait in memory, or the spool would never be empty.
            self._spooling = False
        if chunk.records:
            await until_it_works()(spool.remove, self._topic, chunk)
        # If new records come nearly as fast as these leave, larger chunks are needed to catch up.
        gaining = before - spool.stored[self._topic] >= len(chunk.records) // 2
        self._chunk_bytes = _CHUNK_BYTES if gaining else min(2 * self._chunk_bytes, _LARGEST_CHUNK_BYTES)
