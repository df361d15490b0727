"""`spool status|drain`."""

import asyncio
import time
from argparse import Namespace
from pathlib import Path

from bridge.commands.output import table
from bridge.config import settings
from bridge.config.loader import load_section
from bridge.errors import Permanent, Transient
from bridge.kafka.cluster import Cluster
from bridge.kafka.publisher import Publisher
from bridge.spool import file as spool_file
from bridge.spool.queue import KEPT, Spool


def _directory(arguments: Namespace) -> Path:
    return Path(arguments.dir or load_section(arguments.config, "spool", settings.Spool).dir)


def status(arguments: Namespace) -> int:
    directory = _directory(arguments)
    deadline = time.monotonic() + (arguments.wait or 0)
    while (backlog := spool_file.peek(directory)) and time.monotonic() < deadline:
        time.sleep(0.5)
    print(f"{directory}: {sum(figures.records for figures in backlog.values())} records")
    if backlog:
        rows = [
            (topic, records, size, f"{time.time() - oldest:.0f} s")
            for topic, (records, size, oldest) in backlog.items()
        ]
        table([("TOPIC", "RECORDS", "BYTES", "OLDEST"), *rows])
    for path in sorted(directory.glob("damaged-*.db")):
        print(f"set aside as damaged: {path.name}")
    return int(bool(arguments.wait and backlog))


async def drain(arguments: Namespace) -> None:
    directory = _directory(arguments)
    if not (directory / spool_file.FILE_NAME).exists():
        raise Permanent(f"there is no spool in {directory}")
    cluster = Cluster(load_section(arguments.config, "kafka", settings.Kafka))
    async with Spool(settings.Spool(dir=directory)) as spool, cluster, Publisher(cluster, spool):
        total = left = spool.stored.total()
        progressed = time.monotonic()
        while any(spool.holds(topic) for topic in spool.stored.keys() - {KEPT}):
            await asyncio.sleep(0.05)
            if spool.stored.total() != left:
                left, progressed = spool.stored.total(), time.monotonic()
            if time.monotonic() - progressed > arguments.timeout:
                raise Transient(
                    f"Kafka took nothing for {arguments.timeout} s; {left} records are still in the spool"
                )
        if kept := spool.stored[KEPT]:
            raise Permanent(f"{kept} dead letters were refused by their topic, and are still in the spool")
    print(f"Sent {total} records. The spool is empty.")
