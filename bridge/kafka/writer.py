"""Writes records to Kafka: in order, with acks=all, in requests of bounded size.

A batch that is not confirmed is sent again with the same producer id and sequence number, so the broker
writes it once however many answers are lost. What was confirmed is never sent again.
"""

import asyncio
import time
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import tenacity
from aiokafka import errors
from murmurhash2 import murmurhash2

from bridge.avro.catalog import Record
from bridge.errors import BridgeError, Permanent, Transient
from bridge.kafka import topics
from bridge.kafka.adapter import FAILURES, requests
from bridge.kafka.adapter.connections import Unreachable, cause_of
from bridge.kafka.adapter.requests import Written, error_name
from bridge.kafka.cluster import Cluster
from bridge.tasks import backoff

TOO_LARGE = "too large"
BAD_TIMESTAMP = error_name(errors.InvalidTimestampError.errno)
Refusals = dict[int, str]  # why, by the record's index

_JAVA_SEED = 0x9747B28C
_BATCH_BYTES = 500_000
_REQUEST_BYTES, _FEWEST_REQUEST_BYTES = 1_000_000, 32_000  # Event Hubs takes 1,046,528
_SHRUNK_FOR = 60.0
_HANG_UPS = 6  # in a row, on one large record alone: the broker takes no request of that size
_LEADERS_KEPT_FOR = 30.0
_WRITTEN = (0, errors.DuplicateSequenceNumber.errno)
_ABOUT_SIZE = (errors.MessageSizeTooLargeError.errno, errors.RecordListTooLargeError.errno)
_ABOUT_THE_RECORDS = (*_ABOUT_SIZE, errors.InvalidTimestampError.errno, requests.INVALID_RECORD)
_ABOUT_THE_SEQUENCE = tuple(
    error.errno
    for error in (errors.OutOfOrderSequenceNumber, errors.InvalidProducerEpoch, errors.UnknownProducerId)
)


@dataclass
class _Sequence:
    """The idempotent producer id and next sequence number at one partition."""

    producer: tuple[int, int]
    next: int = 0
    unanswered: int = 0  # requests that began at `next` and may have been written


@dataclass
class _PartitionQueue:
    """The records that one send has yet to write to one partition, as indexes into `_Send.records`.

    Each batch is made from the first group alone, so that a refused batch can be split and tried in parts.
    """

    partition: int
    groups: deque[list[int]]
    batch: bytes | None = None  # the first group, encoded
    failures: int = 0
    hang_ups: int = 0


@dataclass
class _Send:
    """One call to write records to a topic, and how far it has got."""

    topic: str
    records: Sequence[Record]
    report: Callable[[BridgeError | None], object]
    queues: list[_PartitionQueue] | None = None
    refused: Refusals = field(default_factory=dict)
    last_place: tuple[int, int] = (-1, -1)  # the partition and first offset of the last confirmed batch
    trouble: BridgeError | None = None


class Writer:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._turns: dict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._leaders: dict[str, tuple[list[int], float]] = {}  # and when they were asked for
        self._producer: tuple[int, int] | None = None
        self._sequences: dict[tuple[str, int], _Sequence] = {}
        self._shrunk = (_REQUEST_BYTES, 0.0)  # to what, and until when

    async def prepare(self, names: Sequence[str]) -> list[BridgeError]:
        """Create topics and connect ahead of the first send. Gives the trouble with any topic."""
        found = await topics.ensure(self._cluster, names)
        for name, topic in found.items():
            if not isinstance(topic, BridgeError):
                self._leaders[name] = topic.leaders, time.monotonic()
        with self._cluster.explaining():
            try:
                self._producer = self._producer or await requests.new_producer_id(self._cluster.brokers)
            except errors.CoordinatorLoadInProgressError:
                self._producer = None  # a broker that has just started has no ids yet
        return [topic for topic in found.values() if isinstance(topic, BridgeError)]

    async def send(self, topic: str, records: Sequence[Record]) -> Refusals:
        """Gives the records that Kafka can never take. Safe to cancel.

        Raises BridgeError if Kafka is down, or after `kafka.timeout`, and then some of them may have been
        written.
        """
        return (await self._within_timeout(_Send(topic, records, self._give_up_in_an_outage))).refused

    async def append(self, record: Record) -> tuple[int, int]:
        """Like `send`, for one record. Gives its partition and offset."""
        sent = await self._within_timeout(_Send(record.topic, [record], self._give_up_in_an_outage))
        if sent.refused:
            raise Permanent(f"{self._cluster.name(record.topic)} does not take the record: {sent.refused[0]}")
        return sent.last_place

    async def send_until_confirmed(
        self, topic: str, records: Sequence[Record], report: Callable[[BridgeError | None], object]
    ) -> Refusals:
        """Like `send`, but it never gives up. `report` hears of each step: None, or what holds it up."""
        await self._complete(send := _Send(topic, records, report))
        return send.refused

    def _give_up_in_an_outage(self, trouble: BridgeError | None) -> None:
        if trouble and self._cluster.health.error:
            raise TimeoutError

    async def _within_timeout(self, send: _Send) -> _Send:
        try:
            async with asyncio.timeout(self._cluster.settings.timeout):
                await self._complete(send)
        except TimeoutError:
            name = self._cluster.name(send.topic)
            raise send.trouble or Transient(f"Kafka did not confirm records for {name} in time") from None
        return send

    async def _complete(self, send: _Send) -> None:
        """Try until every record is written or refused. Sends to one topic take turns, to keep the order."""
        async with self._turns[send.topic]:
            try:
                try:
                    return await self._attempt(send)
                except BridgeError as error:  # a closed connection or a new leader is not yet news
                    send.trouble = error
                    send.report(None)
                await self._retry(send)
            finally:
                for queue in send.queues or ():
                    self._reset_producer_id(send.topic, queue.partition, only_if_in_doubt=True)

    async def _retry(self, send: _Send) -> None:
        retrying = tenacity.AsyncRetrying(
            retry=tenacity.retry_if_exception_type(BridgeError), wait=backoff(0.05, 1)
        )
        async for attempt in retrying:
            with attempt:
                self._leaders.pop(send.topic, None)
                try:
                    await self._attempt(send)
                except BridgeError as error:
                    send.trouble = error
                    send.report(error)
                    raise

    async def _attempt(self, send: _Send) -> None:
        """Write all that can be written now. Raises if any partition is left."""
        leaders, asked_at = self._leaders.get(send.topic) or ([], 0.0)
        if not leaders or time.monotonic() - asked_at > _LEADERS_KEPT_FOR:
            leaders = (await topics.require(self._cluster, send.topic)).leaders
            self._leaders[send.topic] = leaders, time.monotonic()
        if send.queues is None or any(queue.partition >= len(leaders) for queue in send.queues):
            self._partition(send, len(leaders))
        by_leader: dict[int, list[_PartitionQueue]] = {}
        for queue in send.queues or ():
            by_leader.setdefault(leaders[queue.partition], []).append(queue)
        writes = [self._write_to_broker(send, leader, queues) for leader, queues in by_leader.items()]
        troubles = [await writes[0]] if len(writes) == 1 else await asyncio.gather(*writes)
        send.queues = [queue for queue in send.queues or () if queue.groups]
        if trouble := next(filter(None, troubles), None):
            raise Transient(f"Kafka did not take records for {self._cluster.name(send.topic)}: {trouble}")

    def _partition(self, send: _Send, count: int) -> None:
        """As the Java client does. It is done again if the topic comes back with fewer partitions."""
        left: Sequence[int] = range(len(send.records))
        if send.queues is not None:
            left = sorted(index for queue in send.queues for group in queue.groups for index in group)
            for queue in send.queues:
                self._reset_producer_id(send.topic, queue.partition)
        records, limit = send.records, self._cluster.settings.max_record_size
        chosen: list[list[int]] = [[] for _ in range(count)]
        for index in left:
            _, key, value, _ = records[index]
            if len(key) + len(value) > limit:
                send.refused[index] = TOO_LARGE
            else:
                chosen[(murmurhash2(key, _JAVA_SEED) & 0x7FFFFFFF) % count].append(index)
        send.queues = [
            _PartitionQueue(number, deque([group])) for number, group in enumerate(chosen) if group
        ]

    async def _write_to_broker(self, send: _Send, leader: int, queues: list[_PartitionQueue]) -> str | None:
        """Empty the queues of one broker, with one request under way. Gives the trouble with any."""
        if leader < 0:
            return f"partition {queues[0].partition} has no leader"
        trouble, name, seconds = None, self._cluster.name(send.topic), self._cluster.settings.timeout * 0.8
        while queues:
            try:
                chosen = await self._next_request(send, queues)
            except FAILURES as error:
                return f"no producer id: {cause_of(error)}"
            batches = [(queue.partition, queue.batch or b"") for queue in chosen]
            try:
                answers = await requests.produce(self._cluster.brokers, leader, name, batches, seconds)
            except Unreachable as error:
                return str(error)
            except FAILURES as error:
                self._shrink(send, chosen, hung_up=isinstance(error, errors.KafkaConnectionError))
                return self._cluster.brokers.trouble or cause_of(error)
            for queue in chosen:
                if failure := self._apply_answer(send, queue, answers[queue.partition]):
                    trouble = failure
                if failure or not queue.groups:
                    queues.remove(queue)
            if queues:
                send.report(None)
        return trouble

    async def _next_request(self, send: _Send, queues: list[_PartitionQueue]) -> list[_PartitionQueue]:
        """The queues whose next batches fit in one request."""
        limit = self._shrunk[0] if time.monotonic() < self._shrunk[1] else _REQUEST_BYTES
        chosen: list[_PartitionQueue] = []
        size = 0
        for queue in queues:
            if (send.topic, queue.partition) not in self._sequences:
                self._producer = self._producer or await requests.new_producer_id(self._cluster.brokers)
                self._sequences[send.topic, queue.partition] = _Sequence(self._producer)
            sequence = self._sequences[send.topic, queue.partition]
            if queue.batch is None:
                group = queue.groups[0]
                queue.batch, count = requests.build_batch(
                    map(send.records.__getitem__, group),
                    self._cluster.settings.compression,
                    min(limit, _BATCH_BYTES),
                    sequence.producer,
                    sequence.next,
                )
                if count < len(group):
                    queue.groups.popleft()
                    queue.groups.extendleft([group[count:], group[:count]])
            if chosen and size + len(queue.batch) > limit:
                break
            size += len(queue.batch)
            sequence.unanswered += 1
            chosen.append(queue)
        return chosen

    def _apply_answer(self, send: _Send, queue: _PartitionQueue, answer: Written) -> str | None:
        """Act on a partition's answer. Gives the trouble, if the same records must be tried later."""
        sequence, code = self._sequences[send.topic, queue.partition], answer.code
        queue.hang_ups = 0
        if code in _WRITTEN:
            sequence.next, sequence.unanswered = (sequence.next + len(queue.groups.popleft())) % 2**31, 0
            queue.batch, queue.failures, send.last_place = None, 0, (queue.partition, answer.offset)
            return None
        if code in _ABOUT_THE_RECORDS:
            sequence.unanswered -= 1
            self._isolate_refused(
                send, queue, TOO_LARGE if code in _ABOUT_SIZE else error_name(code), answer.culprits
            )
            return None
        if code in _ABOUT_THE_SEQUENCE:
            self._reset_producer_id(send.topic, queue.partition)
            queue.batch = None
        if code == topics.FORBIDDEN:
            return "the Kafka user needs the right Write on it"
        return f"partition {queue.partition}: {error_name(code)}"

    def _isolate_refused(self, send: _Send, queue: _PartitionQueue, why: str, culprits: list[int]) -> None:
        """A batch was refused for what is in it. If the broker names no record, its halves are tried."""
        group, queue.batch = queue.groups.popleft(), None
        named = {group[place] for place in culprits if 0 <= place < len(group)}
        if not named and len(group) > 1:
            queue.groups.extendleft([group[len(group) // 2 :], group[: len(group) // 2]])
            return
        send.refused |= dict.fromkeys(named or group, why)
        if rest := [index for index in group if index not in send.refused]:
            queue.groups.appendleft(rest)
        self._reset_producer_id(send.topic, queue.partition, only_if_in_doubt=True)

    def _shrink(self, send: _Send, failed: list[_PartitionQueue], hung_up: bool) -> None:
        """A broker hangs up on a request that is too large, and a slow link times out on one."""
        size = sum(len(queue.batch or b"") for queue in failed)
        if size <= _FEWEST_REQUEST_BYTES:
            return
        limit = max(size // 2, _FEWEST_REQUEST_BYTES)
        self._shrunk = limit, time.monotonic() + _SHRUNK_FOR
        for queue in failed:
            queue.failures += 1
            if len(queue.groups[0]) == 1 == len(failed):
                queue.hang_ups = queue.hang_ups + 1 if hung_up else 0
                if queue.hang_ups == _HANG_UPS:
                    queue.hang_ups = 0
                    self._isolate_refused(send, queue, TOO_LARGE, [])
            elif queue.failures > 1 and len(queue.batch or b"") > limit:
                # The smaller batch keeps the sequence number, so the broker takes only one of the two.
                queue.batch = None

    def _reset_producer_id(self, topic: str, partition: int, only_if_in_doubt: bool = False) -> None:
        """Go on under a new producer id, with sequence numbers from 0.

        Once a batch may have been written, the broker would drop other records with its numbers as copies.
        """
        sequence = self._sequences.get((topic, partition))
        if sequence and (sequence.unanswered or not only_if_in_doubt):
            del self._sequences[topic, partition]
            self._producer = None
