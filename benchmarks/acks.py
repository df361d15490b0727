"""From writing an ack command to its arrival at the SMF, beside a bare Kafka round trip and a bare POST."""

import asyncio
import json
import time
from collections import defaultdict
from collections.abc import Awaitable

from aiokafka import AIOKafkaProducer, TopicPartition

from benchmarks import report
from benchmarks.contestants import Arena
from benchmarks.workloads import TOPICS
from bridge.client import Client as Application
from bridge.config import settings
from bridge.config.loader import check
from bridge.kafka.cluster import Cluster
from bridge.listener.messages import Answer
from bridge.net.client import Client
from bridge.net.peer import Peer
from bridge.sandbox.function import Call, Function

_WARM_UP, _SAMPLES = 200, 1000


class _Smf(Function):
    def __init__(self) -> None:
        super().__init__()
        self.arrivals: asyncio.Queue[Call] = asyncio.Queue(10)

    async def answer(self, call: Call) -> Answer:
        await self.arrivals.put(call)
        return Answer(204)


async def measure(arena: Arena) -> list[list[str]]:
    smf = await arena.enter_async_context(_Smf())
    bridge = await arena.bridge(smf=smf.root)
    client, url = Client("SMF-bench"), bridge.urls["standard"]
    event = {"event": "UP_PATH_CH", "timeStamp": "2025-01-15T12:00:00Z", "dnaiChgType": "EARLY"}
    notification = {"notifId": "in", "eventNotifs": [event], "ackUri": f"{smf.root}/acks/1"}
    await client.request(Peer(url, settings.Peer()), "POST", url, notification)
    async with Application(arena.kafka.servers, topic_prefix=bridge.prefix) as application:
        token = (await anext(application.events("UP_PATH_CH", from_beginning=True)))["ackToken"]
    command = json.dumps({"ackToken": token, "ackResult": {"afStatus": "SUCCESS"}}).encode()

    cluster, bare = (
        Cluster(check(settings.Kafka, {"bootstrap_servers": arena.kafka.servers})),
        f"{bridge.prefix}.{TOPICS[0]}",
    )
    producer = await arena.enter_async_context(
        AIOKafkaProducer(bootstrap_servers=arena.kafka.servers, acks="all")
    )
    consumer = await arena.enter_async_context(cluster.consumer())
    consumer.assign([TopicPartition(bare, 0)])
    times: dict[str, list[float]] = defaultdict(list)

    async def timed(name: str, *steps: Awaitable[object]) -> None:
        started = time.perf_counter()
        for step in steps:
            await step
        times[name].append(time.perf_counter() - started)
        await asyncio.sleep(0.01)  # for what follows it, such as the result record, to be over

    for _ in range(_WARM_UP + _SAMPLES):
        await timed("Ack", producer.send(f"{bridge.prefix}.acks", command), smf.arrivals.get())
        await timed("Kafka round trip", producer.send(bare, command, partition=0), consumer.getone())
        await timed(
            "POST",
            client.request(Peer(smf.root, settings.Peer()), "POST", smf.root, command),
            smf.arrivals.get(),
        )
    figures = {
        name: [report.percentile(sorted(found[_WARM_UP:]), share) for share in (0.5, 0.99)]
        for name, found in times.items()
    }
    report.table(
        ["Path", "p50 ms", "p99 ms"],
        ([name, *(f"{t * 1000:.1f}" for t in pair)] for name, pair in figures.items()),
    )
    ratio = figures["Ack"][1] / (figures["Kafka round trip"][1] + figures["POST"][1])
    return [report.target("Ack p99, against a round trip and a POST", ratio, at_most=3)]
