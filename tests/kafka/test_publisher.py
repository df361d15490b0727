"""Topics, partitions, records that are too large, and a Kafka that is not there."""

import asyncio
import json
import random
import shutil
import socket
import sqlite3
import time
from contextlib import closing, suppress

import confluent_kafka
import pytest
from confluent_kafka.admin import AdminClient, AlterConfigOpType, ConfigEntry, ConfigResource, NewTopic

from bridge import client
from bridge.config.settings import Kafka
from bridge.config.settings import Spool as SpoolSettings
from bridge.kafka import topics
from bridge.kafka.cluster import Cluster
from bridge.kafka.publisher import Publisher
from bridge.sandbox.kafka import ApacheKafka
from bridge.sandbox.waiting import free_port, until
from bridge.spool.queue import Spool
from tests.support.decoding import decode, established, path_change
from tests.support.examples import notification
from tests.support.quirks import RegistryDouble, calls
from tests.support.topics import create
from tests.support.world import ROOT, World, cli, metric, notif_uri, post, status_becomes, transport
from tools.chaos.proxy import PRODUCE

BODY = notification("smf", established())
EST = "smf.pdu-ses-est"
RAISED = ConfigEntry("max.message.bytes", "3000000", incremental_operation=AlterConfigOpType.SET)


def noise(size):
    """Text that compression does not shrink much."""
    return random.Random(size).randbytes(size // 2).hex()


async def config_of(admin, name, **options):
    (described,) = admin.describe_configs([ConfigResource("topic", name)], **options).values()
    return {key: entry.value for key, entry in (await asyncio.wrap_future(described)).items()}


async def test_topics_are_created_as_configured_and_keys_go_where_java_would_send_them(world, admin):
    bridge = await world.bridge(kafka={"topics": {"partitions": 7, "retention": "2h", "replication": 1}})
    supis = [f"imsi-00101{n:010}" for n in range(60)] + ["nai-é@x", "nai-ab"]
    await post(notif_uri(bridge), notification("smf", *(established(supi) for supi in supis)))
    await world.read(EST, len(supis))
    assert (await config_of(admin, f"{world.prefix}.{EST}"))["retention.ms"] == "7200000"
    assert (await config_of(admin, f"{world.prefix}.state"))["cleanup.policy"] == "compact"
    ours = {message.key(): message.partition() for message in world.messages(EST)}
    assert set(ours.values()) == set(range(7))

    javas = {}
    producer = confluent_kafka.Producer({"bootstrap.servers": world.servers, "partitioner": "murmur2_random"})
    for key in ours:
        producer.produce(
            f"{world.prefix}.{EST}", b"", key, on_delivery=lambda _, m: javas.update({m.key(): m.partition()})
        )
    await asyncio.to_thread(producer.flush, 30)
    assert ours == javas


async def test_missing_topic_holds_up_no_other_and_drains_once_it_exists(world, admin):
    await create(admin, world, EST)
    bridge = await world.bridge(kafka={"create_topics": False})
    assert (await post(notif_uri(bridge), notification("smf", path_change(), established()))).status == 204
    await world.read(EST, 1)
    await until(lambda: "smf.up-path-ch does not exist" in bridge.log.read_text(), "the complaint")
    assert await metric(bridge, "sbi_bridge_spool_records") >= 1
    await create(admin, world, "smf.up-path-ch")
    await world.read("smf.up-path-ch", 1)


async def test_state_and_acks_topics_come_back_if_they_are_deleted(world, admin):
    await create(admin, world, "state")
    smf = await world.producer()
    producers = {"smf": {"api_root": smf.root, "check_every": "200ms"}}
    bridge = await world.bridge(producers, {"s": {"producer": "smf", "events": ["PDU_SES_EST"]}})
    await bridge.subscribed()
    await status_becomes(bridge, lambda status: "set cleanup.policy=compact" in str(status["problems"]))
    assert "set cleanup.policy=compact" in (await cli("check", "--connect", "-c", bridge.config)).out
    names = [f"{world.prefix}.{topic}" for topic in ("state", "acks")]
    await asyncio.gather(*map(asyncio.wrap_future, admin.delete_topics(names).values()))
    smf.subscriptions.clear()
    await until(lambda: smf.subscriptions, "the leader to be at work", 60)
    await until(lambda: names[1] in admin.list_topics(timeout=30).topics, "the acks topic")
    await world.produce("acks", b"{}")
    await world.read("ack-results", 1, timeout=60)
    assert (await world.read_state("s"))["phase"] == "active"
    await status_becomes(bridge, lambda status: not status["problems"])
    assert (await cli("check", "--connect", "-c", bridge.config)).code == 0


async def test_record_too_large_is_dead_lettered_blocks_nothing_and_is_replayed_after_a_fix(world, admin):
    await create(admin, world, EST, **{"max.message.bytes": "20000"})
    bridge = await world.bridge()
    sizes = [9000, 9000, 60_000, 9000, 1_500_000, 9000]
    events = [established(pduSeId=n, x=noise(size + 2 * n)) for n, size in enumerate(sizes)]
    assert (await post(notif_uri(bridge), notification("smf", *events))).status == 204
    assert (await post(notif_uri(bridge), notification("smf", established(pduSeId=9)))).status == 204
    await bridge.drained()
    assert [record["pduSeId"] for record in await world.read(EST)] == [0, 1, 3, 5, 9]
    parts = await world.read("dead-letter")
    assert [(part["reason"], part["parts"]) for part in parts] == [("RECORD_TOO_LARGE", 1)] + [
        ("RECORD_TOO_LARGE", 4)
    ] * 4

    resource = ConfigResource("topic", f"{world.prefix}.{EST}", incremental_configs=[RAISED])
    await asyncio.wrap_future(admin.incremental_alter_configs([resource])[resource])
    bridge.settings["kafka"]["max_record_size"] = "2MB"
    bridge.write()
    assert (await cli("dead-letters", "replay", "-c", bridge.config)).code == 0
    replayed = (await world.read(EST, 7))[-2:]
    assert [json.loads(record["extensions"]["/x"]) for record in replayed] == [events[2]["x"], events[4]["x"]]
    assert [record["eventId"] for record in replayed] == [parts[0]["letterId"], parts[1]["letterId"]]


async def test_dead_letter_too_large_for_its_topic_is_kept_on_disk(world, admin):
    await create(admin, world, "dead-letter", **{"max.message.bytes": "20000"})
    bridge = await world.bridge()
    for body in (noise(90_000), "small"):
        assert (await post(notif_uri(bridge), body.encode())).status == 400
    assert [letter["body"] for letter in await world.read("dead-letter", 1)] == [b"small"]
    assert "refuses some letters" in str((await bridge.status())["problems"])
    await bridge.stop()
    assert "dead-letter.kept" in (await cli("spool", "status", "-c", bridge.config)).out
    assert (await cli("spool", "drain", "-c", bridge.config)).code == 1
    resource = ConfigResource("topic", f"{world.prefix}.dead-letter", incremental_configs=[RAISED])
    await asyncio.wrap_future(admin.incremental_alter_configs([resource])[resource])
    assert (await cli("spool", "drain", "-c", bridge.config)).code == 0
    assert (await world.read("dead-letter", 2))[1]["body"] == noise(90_000).encode()


async def test_record_refused_for_its_age_is_dead_lettered_and_its_neighbours_are_published(world, admin):
    await create(admin, world, EST, **{"message.timestamp.before.max.ms": "60000"})
    settings = Kafka(bootstrap_servers=world.servers, topic_prefix=world.prefix, timeout="3s")
    async with (
        Spool(SpoolSettings(dir=world.directory)) as spool,
        Cluster(settings) as cluster,
        Publisher(cluster, spool) as publisher,
    ):
        records = decode(notification("smf", *(established(pduSeId=n) for n in range(4)))).records
        await publisher.publish([records[0], records[1]._replace(timestamp=1000), records[2]])
        (letter,) = await world.read("dead-letter", 1)
        assert (letter["reason"], letter["body"]) == ("RECORD_REFUSED", records[1].value)
        await world.read(EST, 2)
        await publisher.publish([records[3]])
        assert [record["pduSeId"] for record in await world.read(EST, 3)] == [0, 2, 3]


async def test_sixteen_megabytes_are_accepted(world, apache):
    bridge = await world.bridge()
    count = 16_000_000 // (len(json.dumps(established())) + 2) - 1
    body = json.dumps(notification("smf", *(established(f"imsi-00101{n:010}") for n in range(count))))
    assert (await post(notif_uri(bridge), body.ljust(16_000_000).encode(), via=transport("2"))).status == 204
    await bridge.drained()
    assert len(await asyncio.to_thread(world.messages, EST)) == count


async def test_with_kafka_down_it_starts_accepts_says_so_once_stops_and_is_drained_by_hand(world):
    bridge = await world.bridge(
        kafka={"bootstrap_servers": f"127.0.0.1:{free_port()}"}, spool={"max_size": "10kB"}
    )
    assert await bridge.get("/readyz") == "ok\n"
    accepted = 0
    while (
        response := await post(notif_uri(bridge), notification("smf", established(pduSeId=accepted)))
    ).status == 204:
        accepted += 1
    assert (response.status, response.json()["cause"], response.headers["retry-after"]) == (
        503,
        "NF_CONGESTION",
        "1",
    )
    assert (await post(f"{bridge.admin}/readyz", None, method="GET")).status == 503
    assert await bridge.get("/healthz") == "ok\n"
    assert f"{accepted} records" in (await cli("spool", "status", "-c", bridge.config)).out
    assert "another process" in (await cli("spool", "drain", "-c", bridge.config)).err
    assert await bridge.stop() == 0
    lines = [json.loads(line) for line in bridge.log.read_text().splitlines()]
    errors = [line for line in lines if line["level"] == "error" and "spool" not in line["event"]]
    assert ["cannot reach Kafka at 127.0.0.1" in line["error"] for line in errors] == [True]
    assert lines[-1]["event"] == "stopped"

    bridge.settings["kafka"]["bootstrap_servers"] = world.servers
    bridge.write()
    assert (
        await cli("spool", "drain", "-c", bridge.config)
    ).out == f"Sent {accepted} records. The spool is empty.\n"
    assert [record["pduSeId"] for record in await world.read(EST)] == list(range(accepted))


async def test_with_no_spool_and_no_kafka_the_answer_is_503(world):
    bridge = await world.bridge(
        kafka={"bootstrap_servers": f"127.0.0.1:{free_port()}"}, spool={"enabled": False}
    )
    for body in (BODY, b"not JSON"):
        assert (await post(notif_uri(bridge), body)).status == 503
    assert await bridge.get("/readyz") != "ok\n"


@pytest.mark.parametrize("http2", [True, False])
async def test_sigterm_finishes_what_is_in_flight_though_kafka_never_answers(world, http2):
    mute = world.enter_context(socket.create_server(("127.0.0.1", 0)))
    kafka = {"bootstrap_servers": f"127.0.0.1:{mute.getsockname()[1]}", "timeout": "2s"}
    bridge = await world.bridge(kafka=kafka, spool={"after": "1500ms"}, sbi={"http2": http2})
    idle = world.enter_context(socket.create_connection(("127.0.0.1", bridge.port)))
    idle.sendall(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\4\0\0\0\0\0")  # a peer that will ignore GOAWAY
    posting = asyncio.create_task(post(notif_uri(bridge), BODY, via=transport("2" if http2 else "1.1")))
    await until(lambda: metric(bridge, "sbi_bridge_in_flight_bytes"), "the request to be in flight")
    assert await bridge.stop() == 0
    assert (await posting).status == 204
    assert "cut short" not in bridge.log.read_text()
    assert "1 records" in (await cli("spool", "status", "-c", bridge.config)).out


async def test_one_huge_event_is_dead_lettered_whole(world, apache):
    bridge = await world.bridge()
    event = {"event": "QOS_MON", "timeStamp": "2025-01-15T12:00:00Z", "ulDelays": [1] * 600_000}
    assert (await post(notif_uri(bridge), notification("smf", event, established()))).status == 204
    await bridge.drained()
    parts = await world.read("dead-letter")
    assert client.decode(b"".join(part["body"] for part in parts))["ulDelays"] == event["ulDelays"]
    assert len(await world.read(EST)) == 1


async def test_leader_cut_off_stops_acting_and_all_recovers_when_the_broker_has_moved(apache, tmp_path):
    """The broker comes back on another port, which only the second bootstrap address names."""
    kafka, later = ApacheKafka(tmp_path / "kafka"), free_port()
    async with World(kafka.servers, tmp_path) as world:
        world.callback(kafka.kill)
        await kafka.start()
        smf = await world.producer()
        bridge = await world.bridge(
            {"smf": {"api_root": smf.root, "check_every": "100ms"}},
            {"s": {"producer": "smf", "events": ["PDU_SES_EST"]}},
            kafka={"bootstrap_servers": f"{kafka.servers},127.0.0.1:{later}", "timeout": "3s"},
        )
        await bridge.subscribed()
        kafka.kill()

        async def resigned():
            status = await bridge.status()
            return not status["leader"] and not status["kafka"]["up"]

        await until(resigned, "the leader to stand down")
        assert await smf.notify(established()) == [204]
        smf.subscriptions.clear()
        seen = len(smf.calls)
        kafka.ports[0] = later
        restarting = asyncio.create_task(kafka.start())
        await until(lambda: restarting.done() or len(smf.calls) > seen, "the broker to restart", 120)
        assert len(smf.calls) == seen or (await bridge.status())["kafka"]["up"]
        await restarting
        world.servers = kafka.servers
        await world.read(EST, 1, timeout=60)
        await until(lambda: smf.subscriptions, "the lost subscription to be made again", 90)
        assert len(calls(smf, "POST")) == 2
        world.audit()


async def test_old_backlog_is_sorted_out_in_a_few_requests_and_its_letters_are_stamped_now(
    world, admin, apache, proxy
):
    for topic in (EST, "dead-letter"):
        await create(admin, world, topic, **{"message.timestamp.before.max.ms": "60000"})
    records = decode(notification("smf", *(established(dnn=str(n)) for n in range(500)))).records
    aged = [
        record if n % 100 == 0 else record._replace(timestamp=1000 + n) for n, record in enumerate(records)
    ]
    async with (
        Spool(SpoolSettings(dir=world.directory)) as spool,
        Cluster(Kafka(bootstrap_servers=apache.proxied_servers, topic_prefix=world.prefix)) as cluster,
        Publisher(cluster, spool) as publisher,
    ):
        await publisher.publish(aged)
        assert len(await world.read("dead-letter", 495)) == 495
    assert [record["dnn"] for record in await world.read(EST)] == ["0", "100", "200", "300", "400"]
    assert (proxy.requests[PRODUCE] <= 4, proxy.connections <= 4) == (True, True)


async def test_record_of_a_newer_version_in_the_spool_blocks_nothing_behind_a_registry(world):
    registry = await world.start(RegistryDouble())
    bridge = world.prepare(kafka={"schema_registry": registry.url})
    first, second = decode(notification("smf", established(), established())).records
    newer = first._replace(value=b"\xc3\x01" + bytes(8) + first.value[10:])
    async with Spool(SpoolSettings(dir=bridge.settings["spool"]["dir"])) as spool:
        await spool.append(EST, [newer, second])
    await bridge.start()
    await bridge.drained()
    (letter,), (published,) = world.messages("dead-letter"), world.messages(EST)
    assert (newer.value in letter.value(), published.value()[5:]) == (True, second.value[10:])


@pytest.mark.long
async def test_no_topic_is_made_by_accident_and_none_with_too_few_replicas(apache, tmp_path):
    kafka = ApacheKafka(tmp_path / "kafka", 3, properties={"auto.create.topics.enable": "true"})
    async with World(kafka.servers, tmp_path) as world:
        world.callback(kafka.kill)
        await kafka.start()
        admin = AdminClient({"bootstrap.servers": kafka.servers, "log_level": 0})
        bridge = await world.bridge(kafka={"create_topics": False})
        assert (await post(notif_uri(bridge), BODY)).status == 204
        await status_becomes(bridge, lambda status: len(status["problems"]) >= 4)
        assert (await cli("tail", "--no-follow", "-c", bridge.config)).code == 0
        assert [name for name in admin.list_topics(timeout=30).topics if world.prefix in name] == []
        await asyncio.wrap_future(
            admin.create_topics([NewTopic(f"{world.prefix}.acks", 1, 3)])[f"{world.prefix}.acks"]
        )
        await status_becomes(bridge, lambda status: "set min.insync.replicas=2" in str(status["warnings"]))
        bridge.kill()

        kafka.processes[2].terminate()
        await asyncio.to_thread(kafka.processes[2].wait)
        async with Cluster(Kafka(bootstrap_servers=kafka.servers, topic_prefix=world.prefix)) as cluster:

            async def is_missed():
                return len((await cluster.describe()).brokers) == 2

            await until(is_missed, "the broker to be missed", 60)
            assert (await topics.require(cluster, EST)).replicas == 3

        async def as_made():
            """Each look has a new client, since an old one may wait for the stopped broker."""
            fresh = AdminClient({"bootstrap.servers": kafka.servers.rpartition(",")[0], "log_level": 0})
            with suppress(confluent_kafka.KafkaException):
                return await config_of(fresh, f"{world.prefix}.{EST}", request_timeout=10)

        assert (await until(as_made, "the topic's settings", 60))["min.insync.replicas"] == "2"


async def test_old_backlog_that_does_not_move_is_shown_before_its_send_times_out(world, apache, proxy):
    bridge = world.prepare(kafka={"bootstrap_servers": apache.proxied_servers, "timeout": "10m"})
    (spool := bridge.config.parent / "spool").mkdir()
    shutil.copy(ROOT / "tests/samples/format-1/spool.db", spool)
    with closing(sqlite3.connect(spool / "spool.db")) as db, db:
        db.execute("UPDATE batches SET stored_at = ?", (time.time() - 60,))
    with proxy.silent():
        await bridge.start()
        await status_becomes(bridge, lambda status: "draining the spool" in str(status["problems"]), 15)
    proxy.cut()
    await bridge.drained()
    await status_becomes(bridge, lambda status: not status["problems"])
