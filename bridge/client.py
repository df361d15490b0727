"""For programs that consume the bridge's topics. The names in `__all__` are public and stay."""

import asyncio
import json
import os
from collections.abc import AsyncGenerator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, aclosing
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, Self
from weakref import WeakSet

from aiokafka import AIOKafkaProducer

from bridge.acks.commands import check_result
from bridge.avro import framing
from bridge.avro.catalog import ACK_RESULTS, ACKS
from bridge.config import loader
from bridge.config.settings import Kafka, SchemaRegistry
from bridge.config.topics import event_topics
from bridge.errors import BridgeError, Permanent, Transient
from bridge.kafka import reader, registry
from bridge.kafka.cluster import FAILURES, Cluster, describe

__all__ = ["AckResult", "BridgeError", "Client", "Event", "decode"]

_MAX_EARLY_RESULTS = 10_000
_CLOSING_TIME = 3.0


@dataclass(frozen=True)
class Event:
    """One record of an event topic. `event["supi"]` is short for `event.record["supi"]`."""

    topic: str  # without the prefix
    key: str
    partition: int
    offset: int
    record: dict[str, Any]

    def __getitem__(self, column: str) -> Any:
        return self.record[column]


@dataclass(frozen=True)
class AckResult:
    outcome: str  # DELIVERED, REJECTED, EXPIRED or INVALID
    event_id: str | None
    detail: str | None
    status: int | None  # the SMF's last HTTP status
    attempts: int


def decode(value: bytes, schema_registry: str | Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Decode a Kafka value in either framing, for use with any Kafka client.

    Confluent's framing needs `schema_registry`: its URL, or the keys of that section of the configuration.
    The first value of each schema blocks while the registry is asked. Raises BridgeError.
    """
    schema_id = framing.schema_id(value)
    if schema_id is None:
        return framing.read_single_object(value)
    if schema_registry is None:
        raise Permanent("the value is in Confluent's framing; pass schema_registry")
    options = {"url": schema_registry} if isinstance(schema_registry, str) else dict(schema_registry)
    source = _registry(json.dumps(options, default=str))
    if schema_id not in source.schemas:
        with ThreadPoolExecutor(1) as thread:  # the caller's thread may be running a loop of its own
            thread.submit(asyncio.run, source.schema(schema_id)).result()
    return framing.read(value[framing.CONFLUENT_HEADER_SIZE :], source.schemas[schema_id])


@lru_cache(16)
def _registry(options: str) -> registry.Registry:
    return registry.Registry(loader.check(SchemaRegistry, json.loads(options)), "")


class Client:
    """Reads events and sends acks. Use it with `async with`. Its methods raise BridgeError."""

    def __init__(self, bootstrap_servers: str | Sequence[str], **kafka: Any) -> None:
        """The keywords are the other keys of the configuration's `kafka` section, such as `topic_prefix`."""
        self._setup(loader.check(Kafka, {"bootstrap_servers": bootstrap_servers, **kafka}))

    @classmethod
    def from_config(cls, path: str | os.PathLike[str]) -> Self:
        """Connect as the `kafka` section of a configuration file says. The rest of the file is not read."""
        client = cls.__new__(cls)
        client._setup(loader.load_section(Path(path), "kafka", Kafka))
        return client

    def _setup(self, settings: Kafka) -> None:
        self._cluster = Cluster(settings, quiet=True)
        self._registry = registry.registry_of(settings)
        self._stack = AsyncExitStack()
        self._iterators: WeakSet[Any] = WeakSet()
        self._reading: set[asyncio.Future[None]] = set()
        self._starting = asyncio.Lock()
        self._producer: Any = None
        self._collecting: asyncio.Task[None]
        self._results: dict[tuple[int, int], AckResult] = {}  # those that nobody awaits yet
        self._awaited: dict[tuple[int, int], asyncio.Future[AckResult]] = {}

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *error: object) -> None:
        for events in list(self._iterators):
            if not events.ag_running:
                await events.aclose()
        if self._reading:  # those that were dropped half-way, which asyncio is closing
            await asyncio.wait(self._reading, timeout=_CLOSING_TIME)
        await self._stack.aclose()
        self._producer = None

    def events(
        self, *names: str, group: str | None = None, from_beginning: bool = False, follow: bool = True
    ) -> AsyncGenerator[Event, None]:
        """Events by name (`PDU_SES_EST`), topic (`smf.pdu-ses-est`) or API (`af`). With no names, all.

        With a `group`, its members share the partitions and resume where they stopped, and an event counts
        as handled when the next is asked for. Without one, `follow=False` ends at today's last event.
        """
        topics = event_topics(names)
        if group is None:
            messages = reader.read(self._cluster, topics, from_beginning=from_beginning, follow=follow)
        elif follow:
            messages = reader.read_in_group(self._cluster, topics, group, from_beginning)
        else:
            raise ValueError("a group always follows")
        self._iterators.add(events := self._decoded(messages))
        return events

    async def _decoded(self, messages: AsyncGenerator[Any, None]) -> AsyncGenerator[Event, None]:
        prefix = self._cluster.name("")
        self._reading.add(closed := asyncio.get_running_loop().create_future())
        try:
            async for message in messages:
                record = await registry.decode(message.value or b"", self._registry)
                key = (message.key or b"").decode(errors="replace")
                yield Event(
                    message.topic.removeprefix(prefix), key, message.partition, message.offset, record
                )
        finally:
            await messages.aclose()
            self._reading.remove(closed)
            closed.set_result(None)

    async def ack(self, ack_token: str, ack_result: Mapping[str, Any], *, timeout: float = 90) -> AckResult:
        """Answer an UP_PATH_CH and wait for the outcome. Several may be awaited at once.

        `ack_result` is 3GPP's AfResultInfo, such as `{"afStatus": "SUCCESS"}`.
        """
        command = json.dumps({"ackToken": ack_token, "ackResult": check_result(dict(ack_result))}).encode()
        try:
            async with asyncio.timeout(timeout):
                producer = await self._connect()
                sent = await producer.send_and_wait(self._cluster.name(ACKS), command)
                return await self._result_of((sent.partition, sent.offset))
        except TimeoutError:
            raise Transient(
                f"no result in {timeout:g} s; is a bridge running on this topic prefix?"
            ) from None
        except FAILURES as error:
            raise Transient(f"Kafka did not take the command: {describe(error)}") from None

    async def _result_of(self, command: tuple[int, int]) -> AckResult:
        if command in self._results:
            return self._results.pop(command)
        result: asyncio.Future[AckResult] = asyncio.get_running_loop().create_future()
        self._awaited[command] = result
        try:
            either: list[asyncio.Future[Any]] = [result, self._collecting]
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
        finally:
            del self._awaited[command]
        if not result.done():
            self._collecting.result()
        return result.result()

    async def _connect(self) -> Any:
        """Start reading results before the first command goes, so that none is missed."""
        async with self._starting:
            if self._producer is None or self._collecting.done():
                producer = self._cluster.client(AIOKafkaProducer, acks="all")
                await self._stack.enter_async_context(self._cluster.running(producer, producer.stop))
                ready = asyncio.Event()
                self._collecting = asyncio.create_task(self._collect(ready))
                self._collecting.add_done_callback(lambda _: ready.set())
                self._stack.push_async_callback(_cancel, self._collecting)
                await ready.wait()
                if self._collecting.done():
                    self._collecting.result()
                self._producer = producer
            return self._producer

    async def _collect(self, ready: asyncio.Event) -> None:
        messages = reader.read(self._cluster, [ACK_RESULTS], from_beginning=False, follow=True, ready=ready)
        async with aclosing(messages):
            async for message in messages:
                row = await registry.decode(message.value or b"", self._registry)
                command = row["commandPartition"], row["commandOffset"]
                result = AckResult(
                    row["outcome"], row["eventId"], row["detail"], row["status"], row["attempts"]
                )
                if command not in self._awaited:
                    self._results[command] = result
                    if len(self._results) > _MAX_EARLY_RESULTS:
                        del self._results[next(iter(self._results))]
                elif not self._awaited[command].done():
                    self._awaited[command].set_result(result)


async def _cancel(task: asyncio.Task[None]) -> None:
    task.cancel()
    await asyncio.gather(task, return_exceptions=True)
