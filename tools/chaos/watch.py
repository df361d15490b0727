"""Watches the replicas as an operator would, and keeps acks flowing through them."""

import asyncio
import itertools
import json
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import aiohttp
import confluent_kafka

from bridge.listener.messages import Answer
from bridge.sandbox.function import Call, Function
from bridge.sandbox.process import BridgeProcess
from bridge.sandbox.waiting import until

LONGEST_STALL = 30.0
PARTITIONS = 6


class Watch(Function):
    """It is also the SMF that the acks go to. Each is numbered in its `dnai`."""

    def __init__(self, replicas: Sequence[BridgeProcess]) -> None:
        super().__init__()
        self.acks: Counter[int] = Counter()  # how often each has arrived
        self.silent_stalls: set[str] = set()
        self._replicas = replicas
        self._sent: dict[int, float] = {}  # commands that Kafka has confirmed and the SMF has not seen
        self._asked = self._first = 0
        self._held = False
        self._calm = 0  # looks in a row at which every replica said that all is well
        self._led_at = time.monotonic()
        self._empty_at: dict[BridgeProcess, float] = {}

    async def answer(self, call: Call) -> Answer:
        self.acks[number := int(call.json()["ackResult"]["trafficRoute"]["dnai"])] += 1
        self._sent.pop(number, None)
        return Answer(204)

    @contextmanager
    def starting_over(self) -> Iterator[None]:
        """For while Kafka loses its topics, and with them the commands that were sent until then."""
        self._held = True
        yield
        self._first, self._held = self._asked + 1, False
        self._sent.clear()

    async def send_acks(self, servers: str, topic: str, token: str) -> None:
        options = {"enable.idempotence": True, "message.timeout.ms": 0, "allow.auto.create.topics": False}
        connect = partial(confluent_kafka.Producer, {"bootstrap.servers": servers, "log_level": 0, **options})
        producer = connect()

        def confirmed(number: int, error: Any, message: Any) -> None:
            if error is None and number not in self.acks:
                self._sent[number] = time.monotonic()

        try:
            for self._asked in itertools.count():
                if self._held:
                    producer.purge()
                    await until(lambda: not self._held, "the new cluster", 300)
                    producer = connect()  # the old one's id is of the old cluster
                route = {"dnai": str(self._asked), "routeProfId": "p"}
                command = {"ackToken": token, "ackResult": {"afStatus": "SUCCESS", "trafficRoute": route}}
                producer.produce(
                    topic,
                    json.dumps(command).encode(),
                    partition=self._asked % PARTITIONS,
                    on_delivery=partial(confirmed, self._asked),
                )
                await asyncio.sleep(0.1)
                producer.poll(0)
        finally:
            producer.purge()

    async def look(self) -> None:
        while True:
            reports = await asyncio.gather(*map(_status, self._replicas))
            now, seen = time.monotonic(), [report for report in reports if report]
            if any(report["leader"] for report in seen):
                self._led_at = now
            stalls = {"leader": now - self._led_at, "acks": now - min(self._sent.values(), default=now)}
            if len(seen) == len(reports) and not any(report["problems"] for report in seen):
                # Just after a fault the trouble is over, and its backlog may not be. So it must last.
                self._calm += 1
                if self._calm > 10:
                    self.silent_stalls |= {what for what, long in stalls.items() if long > LONGEST_STALL}
                    if any(report["spool"]["ageSeconds"] > LONGEST_STALL for report in seen):
                        self.silent_stalls.add("spool")
            else:
                self._calm = 0
            for replica, report in zip(self._replicas, reports, strict=True):
                # A distant Kafka can keep a few records passing through the spool.
                if report and report["spool"]["ageSeconds"] < 2:
                    self._empty_at[replica] = now
            await asyncio.sleep(0.5)

    async def recovery(self, time_limit: float) -> float:
        """The seconds from now until there is a leader, no spool holds a backlog, and all acks have come."""
        started, last = time.monotonic(), self._asked + PARTITIONS
        while time.monotonic() - started < time_limit and not (
            self._led_at > started
            and all(self._empty_at.get(replica, 0) > started for replica in self._replicas)
            and all(number in self.acks for number in range(self._first, last + 1))
        ):
            await asyncio.sleep(0.1)
        return time.monotonic() - started


async def _status(replica: BridgeProcess) -> Any:
    with suppress(aiohttp.ClientError, TimeoutError):
        return await asyncio.wait_for(replica.status(), 2)
