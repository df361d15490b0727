"""Takes records and makes them durable. Each topic has its own lane, so none holds up another."""

import asyncio
import time
from collections.abc import Awaitable, Iterable
from functools import partial
from typing import Self

from bridge import metrics
from bridge.avro import catalog
from bridge.avro.catalog import DEAD_LETTER, STATE, Record
from bridge.errors import BridgeError, Permanent, Transient
from bridge.events import dead_letters
from bridge.kafka.cluster import Cluster
from bridge.kafka.lane import Lane
from bridge.kafka.registry import registry_of
from bridge.kafka.writer import TOO_LARGE, Writer
from bridge.logs import Health, log
from bridge.spool.queue import KEPT, Spool
from bridge.tasks import Tasks


class Publisher:
    def __init__(self, cluster: Cluster, spool: Spool | None) -> None:
        self.cluster = cluster
        self.spool = spool
        self.writer = Writer(cluster)
        self.registry = registry_of(cluster.settings)
        self.health: dict[str, Health] = {}  # by topic
        self._lanes: dict[str, Lane] = {}
        self._tasks = Tasks()

    async def __aenter__(self) -> Self:
        for topic in self.spool.stored.keys() - {KEPT} if self.spool else ():
            self._open_lane(topic)
        return self

    async def __aexit__(self, *error: object) -> None:
        for lane in self._lanes.values():
            lane.divert()
        await self._tasks.finish()
        await self.writer.close()

    @property
    def accepting(self) -> bool:
        return self.cluster.health.error is None or bool(self.spool and self.spool.has_room)

    async def register(self, topics: Iterable[str]) -> None:
        """Raises Permanent if the registry refuses a schema. An outage is left for later."""
        try:
            for topic in topics:
                if self.registry and topic != STATE:
                    await self.registry.id_of(catalog.for_topic(topic))
        except Transient as error:
            log.warning("schemas will be registered when they are first used", error=str(error))

    async def prepare(self, topics: list[str]) -> None:
        """Create topics and connect. Whatever fails here is tried again when it is needed."""
        try:
            for trouble in await self.writer.prepare(topics):
                log.error("a topic is not usable", error=str(trouble))
        except BridgeError as error:
            self.cluster.health.failed(error)

    def publish(self, records: list[Record]) -> Awaitable[object]:
        """Queue records, in the order of the calls. Done once Kafka or the spool has all; else Transient."""
        if len(records) == 1 and (lane := self._lanes.get(records[0][0])):
            return lane.submit(records)
        by_topic: dict[str, list[Record]] = {}
        for record in records:
            by_topic.setdefault(record[0], []).append(record)
        waits = [
            (self._lanes.get(topic) or self._open_lane(topic)).submit(part)
            for topic, part in by_topic.items()
        ]
        return waits[0] if len(waits) == 1 else asyncio.gather(*waits)

    def letter(self, letter: dead_letters.Letter) -> list[Record]:
        """A dead letter's records, for `publish`."""
        metrics.DEAD_LETTERS.add(reason := letter["reason"])
        if (count := metrics.DEAD_LETTERS.counts[(reason,)]) & (count - 1) == 0:  # the 1st, 2nd, 4th, 8th…
            where = letter["subscription"]
            log.warning(
                "dead letter; see `sbi-bridge dead-letters list`",
                reason=reason,
                subscription=where,
                so_far=count,
            )
        return dead_letters.split(letter, self.cluster.settings.max_record_size)

    def _open_lane(self, topic: str) -> Lane:
        patience = self.spool.options.after if self.spool else self.cluster.settings.timeout
        self.health[topic] = Health("publishing", topic=self.cluster.name(topic))
        lane = self._lanes[topic] = Lane(topic, partial(self._deliver, topic), self.spool, patience)
        self._tasks.start(lane.run())
        return lane

    async def _deliver(self, topic: str, records: list[Record]) -> None:
        started = time.monotonic()
        try:
            framed = await self.registry.reframe(records) if self.registry else records
            if refused := await self.writer.send(topic, framed):
                await self._set_aside(
                    topic, [(records[index], why) for index, why in sorted(refused.items())]
                )
        except BridgeError as error:
            metrics.PUBLISH_FAILURES.add()
            if self.cluster.health.error is None:  # or the cause is already in the log
                self.health[topic].failed(error)
            raise
        self.health[topic].worked()
        metrics.PUBLISH_SECONDS.observe(time.monotonic() - started)
        metrics.PUBLISHED.add(count=len(records) - len(refused))

    async def _set_aside(self, topic: str, refused: list[tuple[Record, str]]) -> None:
        if topic != DEAD_LETTER:
            letters = (dead_letters.for_record(record, why, why == TOO_LARGE) for record, why in refused)
            await self.publish([part for letter in letters for part in self.letter(letter)])
        elif self.spool:
            await self.spool.append(KEPT, [record for record, _ in refused])
            log.error(
                "the dead-letter topic refuses some letters, which stay in the spool until the next start",
                records=len(refused),
                why=refused[0][1],
            )
        else:
            raise Permanent(f"the dead-letter topic refuses a letter ({refused[0][1]}), and the spool is off")
