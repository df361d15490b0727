"""`export`."""

import time
from argparse import Namespace
from contextlib import aclosing

from bridge.analytics.sql import VIEW_INPUTS
from bridge.avro.catalog import DERIVED
from bridge.commands.consume import kafka_settings, name_skipped
from bridge.commands.output import table
from bridge.config.topics import event_topics
from bridge.errors import Permanent
from bridge.kafka import reader
from bridge.kafka.cluster import Cluster
from bridge.kafka.registry import registry_of


async def export(arguments: Namespace) -> None:
    try:
        from tqdm import tqdm

        from bridge.analytics.parquet import Files
    except ImportError as error:
        raise Permanent(f"export needs {error.name}", fix="pip install 'sbi-bridge[export]'") from None
    settings, named = kafka_settings(arguments), event_topics(arguments.events) if arguments.events else []
    topics, registry = named or [*event_topics([]), *DERIVED], registry_of(settings)
    on_skip = name_skipped if arguments.skip_unknown else None
    async with Cluster(settings, quiet=True) as cluster:
        existing = [name for name, topic in (await cluster.describe(topics)).topics.items() if topic.leaders]
        if not existing:
            raise Permanent(
                f"Kafka has no such topics under {cluster.name('')}", fix="check the topic prefix"
            )
        scan = reader.Scan(
            cluster, existing, time.time() - arguments.since if arguments.since else 0, follow=False
        )
        try:
            with Files(arguments.directory) as files, tqdm(unit=" records", disable=None, leave=False) as bar:
                # The printed SQL reads a file for each of the views' inputs.
                absent = [topic for topic in VIEW_INPUTS if not (named and files.path(topic).exists())]
                for topic in (*existing, *named, *absent):
                    files.open(topic)
                async with aclosing(scan.records()) as messages:
                    async for message in messages:
                        topic = message.topic.removeprefix(cluster.name(""))
                        if row := await reader.record_of(message, topic, registry, on_skip):
                            files.add(topic, row, len(message.value))
                        bar.total = scan.total
                        bar.update()
        except OSError as error:
            raise Permanent(f"cannot write to {arguments.directory}: {error.strerror or error}") from None
    table(
        [("FILE", "RECORDS"), *((files.path(topic), count) for topic, count in sorted(files.counts.items()))]
    )
