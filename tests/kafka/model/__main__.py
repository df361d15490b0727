"""Two writers send to one broker while it misbehaves. It prints the story of a broken law.

1. What was confirmed is there, in order.
2. A retry adds no copy, while the broker remembers the writer.
3. A record is refused only if the broker refuses it, and no request is sent into a throttle.
"""

import argparse
import asyncio
import itertools
import random
import sys
from collections import Counter
from contextlib import AsyncExitStack

import structlog

from bridge.avro.catalog import Record
from bridge.config.settings import Kafka
from bridge.kafka.cluster import Cluster
from bridge.kafka.writer import Writer
from tests.kafka.model.broker import Broker
from tests.subscriptions.model import clock

REQUEST_FAULTS = [
    "lost request",
    "lost answer",
    "no answer",
    "throttled",
    "not the leader",
    "too few replicas",
]
STEPS = [*REQUEST_FAULTS, "ids expire", "rebuilt", "small requests", "small batches"]
SENDS = 25


class Broken(Exception):
    pass


class Story:
    def __init__(self, seed, only):
        random.seed(seed)
        self.dice, self.lines, self._numbers = random.Random(seed), [], itertools.count()
        self.steps = only or self.dice.sample(STEPS, self.dice.choice([1, 2, 3, len(STEPS)]))
        self.broker = Broker(self.lines.append)
        self.confirmed, self.may_be_doubled = [], set()  # since the cluster was last rebuilt
        self.under_way = set()

    async def play(self):
        asyncio.get_running_loop().create_connection = self.broker.create_connection
        settings = Kafka(bootstrap_servers="kafka:9092", compression="none")
        async with AsyncExitStack() as stack:

            async def started():
                return Writer(await stack.enter_async_context(Cluster(settings, quiet=True)))

            self.writers = [await started(), await started()]
            for _ in range(SENDS):
                step = self.dice.choice(self.steps) if self.dice.random() < 0.5 else None
                sending = asyncio.gather(*(self._send(n) for n in range(2) if self.dice.random() < 0.7))
                await asyncio.sleep(self.dice.choice([0, 0, 0.002, 0.01]))
                self._step(step)
                await asyncio.wait_for(sending, 3600)
                if step == "rebuilt":
                    self.writers[1] = await started()
                self._judge()

    def _step(self, step):
        broker = self.broker
        self.lines.append(f"-- {step}")
        if step in REQUEST_FAULTS:
            broker.faults += [step] * self.dice.choice([1, 2, 3, 7])
        elif step == "ids expire":
            self.may_be_doubled |= self.under_way
            for partition in broker.partitions:
                partition.producers.clear()
        elif step == "rebuilt":  # what the old cluster confirmed is lost with it, also a part of a send
            broker.rebuild()
            self.confirmed, self.under_way = [], set()
        elif step == "small requests":
            broker.largest_request = self.dice.choice([60_000, 10**7])
        elif step == "small batches" and not (broker.faults or self.under_way):
            broker.largest_batch = self.dice.choice([30_000, 10**7])

    async def _send(self, writer):
        sizes = self.dice.choice([[10], [10], [10] * 5, [3000] * 30, [40_000], [10, 40_000, 10]])
        numbers = [next(self._numbers) for _ in sizes]
        keys = [f"{writer} {self.dice.randrange(3)}".encode() for _ in sizes]
        records = [
            Record("t", k, f"{n} ".encode().ljust(size), 1)
            for k, n, size in zip(keys, numbers, sizes, strict=True)
        ]
        self.under_way |= set(numbers)
        refused = await self.writers[writer].send_until_confirmed("t", records, lambda trouble: None)
        if any(sizes[index] < self.broker.largest_batch for index in refused):
            raise Broken(f"no false refusal: {refused}")
        self.confirmed += [
            (keys[i], n) for i, n in enumerate(numbers) if i not in refused and n in self.under_way
        ]
        self.under_way -= set(numbers)

    def _judge(self):
        written = [int(value.split()[0]) for partition in self.broker.partitions for value in partition.log]
        counts, places = (
            Counter(written),
            {number: place for place, number in enumerate(dict.fromkeys(written))},
        )
        if lost := [number for _, number in self.confirmed if not counts[number]]:
            raise Broken(f"nothing lost: {lost}")
        for key in {key for key, _ in self.confirmed}:
            if (own := [places[n] for its, n in self.confirmed if its == key]) != sorted(own):
                raise Broken(f"in order: {key}")
        if doubled := [n for n, count in counts.items() if count > 1 and n not in self.may_be_doubled]:
            raise Broken(f"no copy: {doubled}")
        if self.broker.impatient:
            raise Broken("patience: a request was sent into a throttle")


def drop(*line):
    raise structlog.DropEvent


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stories", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0, help="of the first story")
    parser.add_argument("--only", action="append", choices=STEPS, help="draw only this fault")
    arguments = parser.parse_args()
    structlog.configure(processors=[drop])
    for seed in range(arguments.seed, arguments.seed + arguments.stories):
        story = Story(seed, arguments.only)
        try:
            clock.run(story.play())
        except (Broken, TimeoutError) as broken:
            print(*story.lines, sep="\n")
            sys.exit(f"seed {seed} breaks {str(broken) or 'progress: a send never ended'}")
    print(f"{arguments.stories} stories")


if __name__ == "__main__":
    main()
