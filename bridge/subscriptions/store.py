"""The state topic, as a table that every replica keeps in memory."""

import asyncio
import json
import time
from typing import Any

from aiokafka import TopicPartition

from bridge.avro.catalog import STATE, Record
from bridge.errors import Permanent
from bridge.kafka.cluster import Cluster
from bridge.kafka.writer import Writer
from bridge.logs import Health, log, scrub
from bridge.spool.commit import Commit
from bridge.subscriptions.planning.state import FORMAT, Entry, Heard
from bridge.tasks import Tasks, keep_running

_OVERRULING = 1000  # more writes than a leader can have under way


class Superseded(Permanent):
    """The entry is no longer the one that the change was made to."""


class Store:
    def __init__(self, cluster: Cluster, writer: Writer) -> None:
        self.entries: dict[str, Entry] = {}
        self.heard: dict[str, float] = {}
        self.newer: set[str] = set()  # slots written in a later format, which this version leaves alone
        self.loaded = asyncio.Event()
        self.health = Health("reading the state topic")
        self._cluster = cluster
        self._writer = writer
        self._next: Commit | None = None
        self._writing = asyncio.Lock()
        self._tasks = Tasks()
        self._catching_up: list[asyncio.Future[None]] = []

    async def follow(self) -> None:
        await keep_running(self._read, self.health, unless=self._cluster.health)

    async def catch_up(self) -> None:
        """Wait until all that was written before this call has been read."""
        self._catching_up.append(waiter := asyncio.get_running_loop().create_future())
        try:
            await waiter
        finally:
            self._catching_up.remove(waiter)

    async def _read(self) -> None:
        count = await self._cluster.partitions(STATE)
        partitions = [TopicPartition(self._cluster.name(STATE), n) for n in range(count)]
        async with self._cluster.consumer(fetch_max_wait_ms=100) as consumer:
            consumer.assign(partitions)
            ends = await consumer.end_offsets(partitions)
            waiters: list[asyncio.Future[None]] = []
            async for messages in self._cluster.poll(consumer, every=0.1):
                for message in messages:
                    self._apply(message.key or b"", message.value)
                if ends and all([await consumer.position(p) >= end for p, end in ends.items()]):
                    ends = {}
                    self.loaded.set()
                    self.health.worked()
                    for waiter in waiters:
                        if not waiter.done():
                            waiter.set_result(None)
                if not ends and (waiters := [w for w in self._catching_up if not w.done()]):
                    ends = await consumer.end_offsets(partitions)

    def _apply(self, key: bytes, value: bytes | None) -> None:
        kind, _, slot = key.decode(errors="replace").partition("/")
        if kind not in ("entry", "heard"):
            return
        if value is None:  # an operator's tombstone
            (self.entries if kind == "entry" else self.heard).pop(slot, None)
            return
        try:
            stored: Any = json.loads(value)
            if stored["v"] > FORMAT:
                self.newer.update([slot] if kind == "entry" else [])
            elif kind == "heard":
                self.heard[slot] = max(self.heard.get(slot, 0), Heard.model_validate(stored).at)
            else:
                self._take(Entry.model_validate(stored))
        except (ValueError, TypeError, KeyError, RecursionError):
            log.error("a record in the state topic is unreadable, and was skipped", slot=scrub(slot))

    def _take(self, entry: Entry) -> None:
        known = self.entries.get(entry.slot)
        if known is None or entry.serial > known.serial:
            self.entries[entry.slot] = entry
            self.newer.discard(entry.slot)

    async def save(self, entry: Entry, overrule: bool = False) -> Entry:
        """Write a change to the entry that we know, and take it as true once Kafka has it.

        A serial follows from the one before, so a deposed leader's late write loses to its successor's.
        """
        known = self.entries[entry.slot].serial if entry.slot in self.entries else None
        if known is None:  # from the clock, to outrank what other replicas remember of a lost topic
            serial = max(entry.serial + 1, time.time_ns() // 1000)
        elif overrule or known == entry.serial:
            serial = known + (_OVERRULING if overrule else 1)
        else:
            raise Superseded("another replica has changed this subscription meanwhile")
        entry = entry.but(serial=serial)
        await self._write({f"entry/{entry.slot}": entry})
        self._take(entry)
        return entry

    async def save_heard(self, times: dict[str, float]) -> None:
        await self._write({f"heard/{slot}": Heard(at=at) for slot, at in times.items()})
        self.heard |= times

    async def _write(self, values: dict[str, Entry] | dict[str, Heard]) -> None:
        now = time.time_ns() // 10**6
        records = [
            Record(STATE, key.encode(), value.model_dump_json().encode(), now)
            for key, value in values.items()
        ]
        if self._next is None:
            self._next = Commit()
            self._tasks.start(self._commit())
        await self._next.add(STATE, records)

    async def _commit(self) -> None:
        """One send at a time, for all who wait: aiokafka copes badly with many senders on one partition."""
        async with self._writing:
            commit, self._next = self._next, None
            assert commit
            try:
                if await self._writer.send(STATE, commit.records[STATE]):
                    raise Permanent("the state topic's max.message.bytes is too small")
            except Exception as error:
                commit.settle(error)
            else:
                commit.settle()
