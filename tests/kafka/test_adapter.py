"""Each fault of aiokafka that the adapter works around: shown on aiokafka as it comes, and then not on ours.

If a first half fails after an upgrade of aiokafka, that workaround can go. Those about logins and
certificates are in test_security.py.
"""

import asyncio
import re
import socket

import pytest
from aiokafka import AIOKafkaClient, AIOKafkaConsumer, AIOKafkaProducer, TopicPartition, errors
from aiokafka.protocol.metadata import MetadataRequest

from bridge.config.settings import Kafka
from bridge.kafka import cluster as cluster_module
from bridge.kafka.cluster import Cluster, Stalled
from bridge.kafka.writer import TOO_LARGE, Writer
from bridge.sandbox.waiting import until
from tests.support.topics import create, records, with_bad_header
from tests.support.world import ROOT
from tools.chaos.proxy import METADATA, OFFSET_FETCH, PRODUCE, still_loading

EST = "smf.pdu-ses-est"


@pytest.fixture
async def cluster(world, apache, proxy):
    settings = Kafka(bootstrap_servers=apache.proxied_servers, topic_prefix=world.prefix, compression="none")
    async with Cluster(settings, quiet=True) as made:
        yield made


@pytest.fixture
async def name(world, admin):
    return await create(admin, world, EST)


@pytest.fixture
def mute():
    with socket.create_server(("127.0.0.1", 0)) as listening:
        yield listening.getsockname()


def test_nothing_outside_the_adapter_reaches_into_aiokafka():
    inner = re.compile(r"aiokafka\.(?!errors)\w+ import|(consumer|brokers)\._")
    files = [path for path in (ROOT / "bridge").rglob("*.py") if "adapter" not in path.parts]
    assert [path.name for path in files if inner.search(path.read_text())] == []


async def test_silent_bootstrap_address_is_not_waited_for(apache, mute, monkeypatch):
    servers = [f"127.0.0.1:{mute[1]}", apache.servers]
    monkeypatch.setattr("aiokafka.conn.random.shuffle", lambda hosts: None)
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(AIOKafkaClient(bootstrap_servers=servers).bootstrap(), 1)
    async with Cluster(Kafka(bootstrap_servers=servers, timeout="1h")) as ours:
        assert (await ours.describe()).brokers == [0]


async def test_connecting_to_a_silent_broker_holds_up_no_other(apache, cluster, mute):
    plain = AIOKafkaClient(bootstrap_servers=apache.servers)
    await plain.bootstrap()
    plain.cluster._brokers[7] = plain.cluster._brokers[0]._replace(nodeId=7, port=mute[1])
    await cluster.describe()
    cluster.brokers._advertised[7] = cluster.brokers._advertised[0]._replace(port=mute[1])
    hung = [asyncio.create_task(client.ready(7)) for client in (plain, cluster.brokers)]
    blocked, free = (asyncio.create_task(client.ready(0)) for client in (plain, cluster.brokers))
    assert (await free, blocked.done(), hung[1].done()) == (True, False, False)
    for task in (*hung, blocked):
        task.cancel()
    await plain.close()


async def test_bootstrap_servers_are_gone_back_to_when_the_brokers_have_moved(apache, cluster):
    plain = AIOKafkaClient(bootstrap_servers=apache.servers)
    await plain.bootstrap()
    plain.cluster._brokers[0] = plain.cluster._brokers[0]._replace(port=9)
    assert await plain.force_metadata_update() is False
    await plain.close()
    await cluster.describe()
    cluster.brokers._advertised[0] = cluster.brokers._advertised[0]._replace(port=9)
    assert (await cluster.describe()).brokers == [0]


async def test_metadata_is_asked_for_by_name_and_without_creating(world, admin, apache, cluster, proxy):
    assert MetadataRequest(["t"]).prepare({METADATA: (0, 5)}).allow_auto_topic_creation is True
    await create(admin, world, "somebody-elses", partitions=50)
    async with cluster.consumer() as ours:
        await ours._client.force_metadata_update()
    assert proxy.largest_answer < 1000
    async with AIOKafkaConsumer(bootstrap_servers=apache.proxied_servers) as plain:
        await plain._client.force_metadata_update()
    assert proxy.largest_answer > 1000


async def test_missing_partition_is_asked_about_at_a_bounded_pace_and_the_stall_is_raised(
    apache, cluster, proxy, monkeypatch
):
    missing = [TopicPartition(cluster.name("none"), 0)]
    monkeypatch.setattr(cluster_module, "STALL", 1)
    async with cluster.consumer() as ours:
        ours.assign(missing)
        with pytest.raises(Stalled, match="none, partition 0, cannot be read"):
            async for _ in cluster.poll(ours):
                pass
    paced = proxy.requests[METADATA]
    async with AIOKafkaConsumer(bootstrap_servers=apache.proxied_servers) as plain:
        plain.assign(missing)
        assert await plain.getmany(timeout_ms=1500) == {}
    assert proxy.requests[METADATA] - paced > 3 * paced


async def test_committed_offsets_are_asked_for_again_while_the_coordinator_loads(
    apache, cluster, proxy, name
):
    partition = TopicPartition(name, 0)
    async with (
        AIOKafkaConsumer(
            bootstrap_servers=apache.proxied_servers, group_id=name, enable_auto_commit=False
        ) as plain,
        cluster.consumer(group_id=name) as ours,
    ):
        ours.assign([partition])
        await ours.commit({partition: (5, "ours")})
        proxy.tamper = still_loading
        assert await plain.committed(partition) is None
        asking, asked = asyncio.create_task(ours.commits([partition])), proxy.requests[OFFSET_FETCH]
        await until(lambda: proxy.requests[OFFSET_FETCH] > asked + 2, "more requests")
        proxy.tamper = None
        assert await asking == {partition: (5, "ours")}


@pytest.mark.parametrize("gzip", [False, True])
async def test_header_name_that_is_not_utf8_blocks_nothing(world, cluster, name, gzip):
    values = [letter * 200 for letter in (b"a", b"b", b"c")]
    await world.produce(EST, b"before")
    await with_bad_header(world, EST, *values, gzip=gzip)
    async with AIOKafkaConsumer(name, bootstrap_servers=world.servers, auto_offset_reset="earliest") as plain:
        with pytest.raises((UnicodeDecodeError, errors.CorruptRecordException)):
            await plain.getmany(timeout_ms=20_000)
    async with cluster.consumer() as ours:
        ours.assign([TopicPartition(name, 0)])
        read = [await ours.getone() for _ in range(4)]
    assert [(message.offset, message.value) for message in read] == list(enumerate([b"before", *values]))


async def test_closing_does_not_hang_on_a_silent_broker_and_leaves_no_task(apache, cluster, proxy, name):
    def aiokafkas():
        return {task for task in asyncio.all_tasks() if "aiokafka" in task.get_coro().cr_code.co_filename}

    before = aiokafkas()
    async with cluster.consumer(group_id=name) as ours:
        ours.subscribe([name])
        await until(ours.assignment, "the assignment")
        plain = AIOKafkaConsumer(name, bootstrap_servers=apache.proxied_servers, group_id=f"{name}-plain")
        await plain.start()
        with proxy.silent():
            stopping = asyncio.create_task(plain.stop())
            await ours.close()
            assert not stopping.done()
    await stopping
    await until(lambda: not aiokafkas() - before, "the tasks to end")


async def test_lost_confirmations_make_no_copies_however_long_it_takes(world, apache, cluster, proxy, name):
    """aiokafka's producer cannot be given up on, only replaced, and its replacement writes a copy."""
    plain = AIOKafkaProducer(
        bootstrap_servers=apache.proxied_servers, enable_idempotence=True, request_timeout_ms=200
    )
    await plain.start()
    proxy.tamper = lambda key, answer: None if key == PRODUCE else answer
    delivery, troubles = await plain.send(name, b"plain", partition=0), []
    writing = asyncio.create_task(Writer(cluster).send_until_confirmed(EST, records(1, 2), troubles.append))
    await until(lambda: sum(map(bool, troubles)) >= 4, "four failures")
    assert not delivery.done()
    proxy.tamper = None
    await asyncio.gather(writing, plain.stop())
    assert len(world.messages(EST)) == 3


async def test_records_after_a_send_that_was_given_up_are_not_taken_for_its_copies(
    world, cluster, proxy, name
):
    writer = Writer(cluster)
    await writer.send(EST, records("a"))
    proxy.tamper = lambda key, answer: None if key == PRODUCE else answer
    abandoned = asyncio.create_task(writer.send(EST, records("b")))
    await world.read(EST, 2)
    abandoned.cancel()
    await asyncio.wait([abandoned])
    proxy.tamper = None
    await writer.send(EST, records("c"))
    assert [record["dnn"] for record in await world.read(EST)] == ["a", "b", "c"]


async def test_requests_shrink_to_what_the_broker_takes_and_a_record_beyond_it_waits_with_advice(
    world, cluster, proxy, name
):
    """A hang-up proves nothing about a record, so only the setting may turn it away."""
    proxy.largest_request = 100_000
    marks, told = [f"{n}{'x' * (150_000 if n == 40 else 5000)}" for n in range(100)], []
    sending = asyncio.create_task(Writer(cluster).send_until_confirmed(EST, records(*marks), told.append))
    await until(lambda: "set kafka.max_record_size below" in str(told[-1:]), "the advice", 30)
    sending.cancel()
    assert [record["dnn"] for record in await world.read(EST)] == marks[:40]
    advised = cluster.settings.model_copy(update={"max_record_size": 90_000})
    async with Cluster(advised, quiet=True) as again:
        refused = await Writer(again).send_until_confirmed(EST, records(*marks[40:]), told.append)
    assert refused == {0: TOO_LARGE}
    assert [record["dnn"] for record in await world.read(EST)] == marks[:40] + marks[41:]
