"""The state topic, as a table that every replica keeps in memory."""

import asyncio
import json
import time
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager, suppress
from typing import Any

from aiokafka import TopicPartition

from bridge.avro.catalog import STATE, Record
from bridge.errors import Permanent, Transient
from bridge.health import Health, incident
from bridge.kafka import topics
from bridge.kafka.cluster import Cluster
from bridge.kafka.writer import Writer
from bridge.logs import scrub
from bridge.loops import Loop, Restart
from bridge.spool.commit import GroupCommit
from bridge.subscriptions.feed import Feed
from bridge.subscriptions.planning.evidence import Evidence
from bridge.subscriptions.planning.state import FORMAT, Deliveries, Entry, Notice, Watched
from bridge.tasks import Tasks

# What `unsubscribe` adds to a serial: more than the writes that a running leader can have under way.
_OVERRULING = 1000
_LOADING_TIME = 60.0


class Superseded(Permanent):
    """The entry is no longer the one that the change was made to."""


class Store:
    def __init__(
        self,
        cluster: Cluster,
        writer: Writer,
        feed: Feed | None = None,
        on_notice: Callable[[str], None] = lambda name: None,
    ) -> None:
        """`feed` is told of each change before it is saved, and `on_notice` of each notice that is read."""
        self.entries: dict[str, Entry] = {}
        self.evidence = Evidence()
        self.notices: dict[str, Notice] = {}  # the last of each name
        self.watched: dict[str, Watched] = {}  # by NF type
        self.newer: set[str] = set()  # slots written in a later format, which this version leaves alone
        self.loaded = asyncio.Event()
        self.health = Health("reading the state topic")
        # Slots whose last record in the topic is not the entry that counts, because a deposed leader's late
        # write or junk came after it, or the topic was lost. Compaction keeps only the last record, so the
        # leader writes these entries again.
        self.displaced: set[str] = set()
        self._watchers: list[set[str]] = []  # the sets that `changes` has given out
        self._highest_serials: dict[str, int] = {}  # the highest serial that has been read for each slot
        self._loop = Loop("state", self.health)
        self._cluster = cluster
        self._writer = writer
        self._feed = feed
        self._on_notice = on_notice
        self._next: GroupCommit | None = None
        self._writing = asyncio.Lock()
        self._tasks = Tasks()
        self._catching_up: list[asyncio.Future[None]] = []

    def changes(self) -> set[str]:
        """A set to which each slot is added when its entry changes. The caller takes them out."""
        self._watchers.append(changed := set(self.entries))
        return changed

    def noticed_at(self, name: str) -> float:
        """When a notice was last given, or 0."""
        return self.notices[name].at if name in self.notices else 0

    def sealed_in(self, name: str) -> str:
        """What a notice last held, or nothing."""
        return (self.notices[name].sealed if name in self.notices else None) or ""

    def _changed(self, *slots: str) -> None:
        for changed in self._watchers:
            changed.update(slots)

    async def follow(self) -> None:
        await self._loop.run(self._read, unless=self._cluster.health)

    @asynccontextmanager
    async def following(self) -> AsyncIterator[None]:
        """For a command: within the block, the whole topic has been read. Raises Transient."""
        reading = Tasks()
        reading.start(self.follow())
        try:
            with suppress(TimeoutError):
                await asyncio.wait_for(self.loaded.wait(), _LOADING_TIME)
            if not self.loaded.is_set():
                raise Transient(
                    f"cannot read the state topic: {self.health.error or self._cluster.health.error}"
                )
            yield
        finally:
            await reading.finish()

    async def catch_up(self) -> None:
        """Wait until all that was written before this call has been read."""
        self._catching_up.append(waiter := asyncio.get_running_loop().create_future())
        try:
            await waiter
        finally:
            self._catching_up.remove(waiter)

    async def _read(self) -> None:
        name, count = self._cluster.name(STATE), len((await topics.require(self._cluster, STATE)).leaders)
        partitions = [TopicPartition(name, n) for n in range(count)]
        remembered, self._highest_serials = set(self.entries), {}
        # An offset that is out of range means a new topic of the same name, so it must be an error.
        async with self._cluster.consumer(fetch_max_wait_ms=100, auto_offset_reset="none") as consumer:
            consumer.assign(partitions)
            for partition, offset in (await consumer.beginning_offsets(partitions)).items():
                consumer.seek(partition, offset)
            ends = await consumer.end_offsets(partitions)
            waiters: list[asyncio.Future[None]] = []
            async for messages in self._cluster.poll(consumer, self._loop.advanced, every=0.1):
                if len(consumer.partitions_for_topic(name) or ()) != count:
                    raise Restart("the state topic is gone, or has new partitions")
                for message in messages:
                    self._apply(message.key or b"", message.value)
                if ends and all([await consumer.position(p) >= end for p, end in ends.items()]):
                    self.displaced |= (remembered - self._highest_serials.keys()) & self.entries.keys()
                    self._changed(*self.displaced)
                    ends, remembered = {}, set()
                    self.loaded.set()
                    for waiter in waiters:
                        if not waiter.done():
                            waiter.set_result(None)
                if not ends and (waiters := [w for w in self._catching_up if not w.done()]):
                    ends = await consumer.end_offsets(partitions)

    def _apply(self, key: bytes, value: bytes | None) -> None:
        kind, _, slot = key.decode(errors="replace").partition("/")
        tables: dict[str, dict[str, Any]] = {
            "entry": self.entries,
            "heard": self.evidence.shared,
            "notice": self.notices,
            "watched": self.watched,
        }
        if kind not in tables:
            return
        if kind == "entry":
            self._changed(slot)
        if value is None:  # an operator's tombstone
            tables[kind].pop(slot, None)
            if kind == "entry":
                self._highest_serials.pop(slot, None)
                self.displaced.discard(slot)
            return
        try:
            stored: Any = json.loads(value)
            if stored["v"] > FORMAT:
                self.newer.update([slot] if kind == "entry" else [])
            elif kind == "heard":
                self.evidence.take(slot, Deliveries.model_validate(stored))
                self.evidence.to_plan.add(slot)
            elif kind == "notice":
                self.notices[slot] = Notice.model_validate(stored)
                self._on_notice(slot)
            elif kind == "watched":
                self._take_watched(slot, Watched.model_validate(stored))
            else:
                self._take_read(Entry.model_validate(stored).but())
        except (ValueError, TypeError, KeyError, RecursionError):
            why = f"a record in the state topic is unreadable, and was skipped: {scrub(slot)}"
            incident("the state topic's records", why, warning=True)
            if kind == "entry" and slot in self.entries:
                self.displaced.add(slot)

    def _take_read(self, entry: Entry) -> None:
        """Take an entry that was read from the topic, and note whether it displaces the one that counts."""
        self._take(entry)
        known, highest = self.entries[entry.slot], self._highest_serials.get(entry.slot, -1)
        self._highest_serials[entry.slot] = max(highest, entry.serial)
        if entry == known:
            self.displaced.discard(entry.slot)
        elif entry.serial <= highest or entry.serial == known.serial:  # else our later write is on its way
            self.displaced.add(entry.slot)

    def _take(self, entry: Entry) -> None:
        known = self.entries.get(entry.slot)
        if known is None or entry.serial > known.serial:
            self.entries[entry.slot] = entry
            self.newer.discard(entry.slot)
            self._changed(entry.slot)

    def _take_watched(self, nf_type: str, watched: Watched) -> None:
        if watched.at > self.watched.get(nf_type, Watched()).at:
            self.watched[nf_type] = watched

    async def save(self, entry: Entry, overrule: bool = False) -> Entry:
        """Write a change to the entry that we know, and take it as true once Kafka has it.

        Each write raises the entry's serial, and readers keep the highest. So the late write of a leader that
        has been replaced loses to its successor's. With `overrule`, this write wins whatever is under way.
        """
        before = self.entries.get(entry.slot)
        known = before.serial if before else None
        if known is None:  # from the clock, to outrank what other replicas remember of a lost topic
            serial = max(entry.serial + 1, time.time_ns() // 1000)
        elif overrule or known == entry.serial:
            serial = known + (_OVERRULING if overrule else 1)
        else:
            raise Superseded("another replica has changed this subscription meanwhile")
        entry = entry.but(serial=serial)
        if self._feed:
            await self._feed.announce(before, entry, self.evidence)
        await self._write({f"entry/{entry.slot}": entry})
        self._take(entry)
        self.displaced.discard(entry.slot)
        return entry

    async def save_deliveries(self, news: Mapping[str, Deliveries]) -> None:
        await self._write({f"heard/{slot}": deliveries for slot, deliveries in news.items()})
        for slot, deliveries in news.items():
            self.evidence.take(slot, deliveries)

    async def save_notice(self, name: str, sealed: str | None = None, public_url: str | None = None) -> None:
        notice = Notice(at=time.time(), sealed=sealed, public_url=public_url)
        await self._write({f"notice/{name}": notice})
        self.notices[name] = notice

    async def save_watched(self, nf_type: str, digests: dict[str, str]) -> None:
        at = max(time.time(), self.watched.get(nf_type, Watched()).at + 0.001)
        await self._write({f"watched/{nf_type}": (watched := Watched(at=at, digests=digests))})
        self._take_watched(nf_type, watched)

    async def _write(self, values: Mapping[str, Entry | Deliveries | Notice | Watched]) -> None:
        now = time.time_ns() // 10**6
        records = [
            Record(STATE, key.encode(), value.model_dump_json().encode(), now)
            for key, value in values.items()
        ]
        if self._next is None:
            self._next = GroupCommit()
            self._tasks.start(self._commit())
        await self._next.add(STATE, records)

    async def _commit(self) -> None:
        """Send all the records that have gathered while the last send was under way."""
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
