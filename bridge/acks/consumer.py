"""Reads the acks topic. Each command runs by itself, and is committed once its result is durable."""

import asyncio
import time
from contextlib import suppress
from typing import Any

from aiokafka import ConsumerRebalanceListener, OffsetAndMetadata, TopicPartition

from bridge import metrics
from bridge.acks.sender import Result, Sender
from bridge.avro import catalog
from bridge.avro.catalog import ACK_RESULTS, ACKS, Record
from bridge.kafka.cluster import FAILURES
from bridge.kafka.progress import Progress
from bridge.kafka.publisher import Publisher
from bridge.logs import Health, log
from bridge.tasks import Tasks, keep_running, until_it_works

_MAX_RUNNING = 20_000
_MAX_RUNNING_BYTES = 32_000_000
_COMMIT_EVERY = 0.2
_HANDOVER = 2.0


class AckConsumer(ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(self, publisher: Publisher, sender: Sender) -> None:
        self.health = Health("reading the acks topic")
        self._publisher = publisher
        self._cluster = publisher.cluster
        self._sender = sender
        self._consumer: Any = None
        self._progress: dict[Any, Progress] = {}
        self._committed: dict[Any, tuple[int, str]] = {}
        self._commands = Tasks()
        self._bytes = 0
        self._stopping = False

    async def run(self) -> None:
        await keep_running(self._consume, self.health, unless=self._cluster.health)

    async def stop(self) -> None:
        self._stopping = True
        await self._let_go()

    async def _consume(self) -> None:
        await self._cluster.partitions(ACKS)
        async with self._cluster.member("acks", fetch_max_wait_ms=100) as consumer:
            self._consumer = consumer
            consumer.subscribe([self._cluster.name(ACKS)], listener=self)
            committing = asyncio.create_task(self._keep_committing())
            try:
                async for messages in self._cluster.poll(consumer):
                    for message in messages:
                        self._begin(message)
                    while len(self._commands) >= _MAX_RUNNING or self._bytes >= _MAX_RUNNING_BYTES:
                        await asyncio.sleep(0.05)
            finally:
                committing.cancel()
                await self._let_go()

    def _begin(self, message: Any) -> None:
        progress = self._progress.get(TopicPartition(message.topic, message.partition))
        if progress and not self._stopping and progress.begin(message.offset):
            size = len(message.value or b"")
            self._bytes += size
            self._commands.start(self._handle(message, progress)).add_done_callback(
                lambda _: self._release(size)
            )

    def _release(self, size: int) -> None:
        self._bytes -= size

    async def _handle(self, message: Any, progress: Progress) -> None:
        started = time.monotonic()
        try:
            result = await self._sender.send(message.value)
        except Exception as error:  # no command may hold the offset back for ever
            log.error("an ack command could not be handled", exc_info=error)
            result = Result(detail="the bridge failed on this command; see its log")
        metrics.ACKS.add(result.outcome)
        metrics.ACK_SECONDS.observe(time.monotonic() - started)
        record = _record(result, message)
        async for attempt in until_it_works():
            with attempt:
                await self._publisher.publish([record])
        progress.finish(message.offset)

    async def _keep_committing(self) -> None:
        while True:
            await asyncio.sleep(_COMMIT_EVERY)
            await self._commit(self._progress)

    async def _commit(self, partitions: dict[Any, Progress]) -> None:
        positions = {partition: progress.position() for partition, progress in partitions.items()}
        moved = {
            p: position
            for p, position in positions.items()
            if position and position != self._committed.get(p)
        }
        if moved:
            with suppress(*FAILURES):  # a commit that fails only means that commands may be repeated
                async with asyncio.timeout(_HANDOVER):
                    await self._consumer.commit(
                        {p: OffsetAndMetadata(*position) for p, position in moved.items()}
                    )
                self._committed |= moved

    async def _let_go(self) -> None:
        """What does not finish soon is left, uncommitted, to the partition's next owner."""
        partitions, self._progress = self._progress, {}
        await self._commands.finish(_HANDOVER)
        await self._commit(partitions)
        self._committed.clear()

    async def on_partitions_revoked(self, revoked: Any) -> None:
        await self._let_go()

    async def on_partitions_assigned(self, assigned: Any) -> None:
        found: dict[Any, Any] = {}
        with suppress(*FAILURES):
            # The consumer's own `committed` leaves the metadata out.
            found = await self._consumer._coordinator.fetch_committed_offsets(list(assigned))
        self._progress = {partition: Progress(*found.get(partition, ())) for partition in assigned}
        self.health.worked()


def _record(result: Result, message: Any) -> Record:
    target, now = result.target, time.time_ns() // 1000
    row = {
        "eventId": target.event_id if target else None,
        "outcome": result.outcome,
        "detail": result.detail,
        "status": result.status,
        "attempts": result.attempts,
        "producer": target.producer if target else None,
        "subscription": target.subscription if target else None,
        "finishedAt": now,
        "commandPartition": message.partition,
        "commandOffset": message.offset,
    }
    key = target.event_id if target else f"{message.partition}-{message.offset}"
    return Record(ACK_RESULTS, key.encode(), catalog.for_topic(ACK_RESULTS).write(row), now // 1000)
