"""Topics that a test makes itself, and records that no bridge would write."""

import asyncio

from aiokafka.record.default_records import _DefaultRecordBatchBuilderPy
from confluent_kafka.admin import NewTopic

from bridge.config.settings import Kafka
from bridge.kafka import topics
from bridge.kafka.adapter import requests
from bridge.kafka.cluster import Cluster
from tests.support.decoding import decode, established
from tests.support.examples import notification


async def create(admin, world, topic, partitions=1, **config):
    name = f"{world.prefix}.{topic}"
    await asyncio.wrap_future(admin.create_topics([NewTopic(name, partitions, 1, config=config)])[name])
    return name


def records(*marks):
    """A PDU_SES_EST record for each mark, which is its `dnn`."""
    return decode(notification("smf", *(established(dnn=str(mark)) for mark in marks))).records


class _Latin1(str):
    def encode(self, encoding):
        return super().encode("latin-1")


async def with_bad_header(world, topic, *values, gzip=False):
    """Writes one batch to partition 0. Its second record has a header name that is not UTF-8, as kcat can."""
    builder = _DefaultRecordBatchBuilderPy(2, int(gzip), 0, -1, -1, -1, 10**6)
    for index, value in enumerate(values):
        value = value.encode() if isinstance(value, str) else value
        builder.append(index, None, None, value, [(_Latin1("région"), b"1")] if index == 1 else [])
    async with Cluster(Kafka(bootstrap_servers=world.servers, topic_prefix=world.prefix)) as cluster:
        leader, batches = (await topics.require(cluster, topic)).leaders[0], [(0, bytes(builder.build()))]
        connection = await cluster.brokers.connection(leader, topic)
        assert (await requests.produce(cluster.brokers, connection, cluster.name(topic), batches, 10))[0][
            0
        ].code == 0
