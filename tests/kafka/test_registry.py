"""The schema registry: Apicurio's real one, and a double for logins, TLS and outages."""

import asyncio
import copy
import json
import subprocess
import tarfile

import pyqwest
import pytest
from confluent_kafka.schema_registry import Schema, SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer, AvroSerializer
from confluent_kafka.serialization import SerializationContext

from bridge import client
from bridge.avro import catalog
from bridge.sandbox.kafka import QUICK_START
from bridge.sandbox.waiting import free_port, until
from tests.support import fetched, laws, needs
from tests.support.decoding import established, path_change
from tests.support.examples import full_events, name_of, notification
from tests.support.quirks import Endpoint, RegistryDouble, calls
from tests.support.world import cli, notif_uri, post
from tools.pki import Authority

BODY = notification("smf", established())
real = pytest.mark.xdist_group("apicurio")


@pytest.fixture(scope="module")
async def apicurio(tmp_path_factory):
    java, home, port = needs.program("java"), tmp_path_factory.mktemp("apicurio"), free_port()
    with tarfile.open(await fetched.from_maven(fetched.APICURIO)) as archive:
        await asyncio.to_thread(archive.extractall, home, filter="data")
    options = [
        "-Dquarkus.http.host=127.0.0.1",
        f"-Dquarkus.http.port={port}",
        "-Dregistry.rules.global.compatibility=FULL",
    ]
    command = [java, *QUICK_START, *options, "-jar", str(next(home.rglob("*runner.jar")))]
    process = subprocess.Popen(command, cwd=home, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    url = f"http://127.0.0.1:{port}/apis/ccompat/v7"

    async def answering():
        try:
            return (await post(f"{url}/subjects", None, method="GET")).status == 200
        except (OSError, pyqwest.ReadError, pyqwest.WriteError):
            return False

    try:
        await until(answering, "Apicurio to start", 120)
        yield url
    finally:
        process.kill()
        process.wait()


async def values(world, topic, count=1):
    await until(lambda: len(world.messages(topic)) >= count, f"records on {topic}", 60)
    return [message.value() for message in world.messages(topic)]


@real
async def test_confluents_deserializer_reads_every_smf_event(world, apicurio):
    bridge = await world.bridge(kafka={"schema_registry": {"url": apicurio}})
    events = [event for api, event in full_events() if api == "smf"]
    assert (await post(notif_uri(bridge), notification("smf", *events))).status == 204
    registry = SchemaRegistryClient({"url": apicurio})
    for event in events:
        topic = f"smf.{name_of(event).lower().replace('_', '-')}"
        (value,) = await values(world, topic)
        assert (
            int.from_bytes(value[1:5])
            == registry.get_latest_version(f"{world.prefix}.{topic}-value").schema_id
        )
        record = AvroDeserializer(registry)(value, SerializationContext(f"{world.prefix}.{topic}", "value"))
        laws.nothing_lost(event, record)
        assert client.decode(value, apicurio) == record


@real
async def test_ack_command_is_read_under_the_writers_own_schema(world, apicurio):
    smf = await world.start(Endpoint())
    bridge = await world.bridge({"smf": {"api_root": smf.root}}, kafka={"schema_registry": apicurio})
    await post(notif_uri(bridge), notification("smf", path_change(), ackUri=f"{smf.root}/acks/1"))
    token = client.decode((await values(world, "smf.up-path-ch"))[0], apicurio)["ackToken"]
    theirs = copy.deepcopy(catalog.for_topic("acks").definition)
    theirs["fields"].insert(0, {"name": "note", "type": "string", "default": ""})
    serialize = AvroSerializer(SchemaRegistryClient({"url": apicurio}), json.dumps(theirs))
    command = {"note": "ours", "ackToken": token, "ackResult": {"afStatus": "OTHER"}}
    await world.produce(
        "acks", serialize(command, SerializationContext(f"{world.prefix}.acks", "value")), b"\0\x7f\0\0\0"
    )
    results = [client.decode(value, apicurio) for value in await values(world, "ack-results", 2)]
    assert sorted(result["outcome"] for result in results) == ["DELIVERED", "INVALID"]
    assert calls(smf, "POST")[0].json()["ackResult"] == {"afStatus": "OTHER"}


@real
async def test_check_passes_and_leaves_nothing_in_the_registry(world, apicurio):
    bridge = world.prepare(subscriptions={}, kafka={"schema_registry": apicurio})
    ran = await cli("check", "--connect", "-c", bridge.config)
    assert "ok    schema registry" in ran.out, ran.out
    artifacts = apicurio.replace("ccompat/v7", "registry/v2/search/artifacts?limit=1000")
    for listing in (f"{apicurio}/subjects?deleted=true", artifacts):
        answer = await post(listing, None, method="GET")
        assert (answer.status, world.prefix.encode() in answer.body) == (200, False)


@real
async def test_incompatible_schema_stops_the_start_with_a_clear_message(world, apicurio):
    other = {"type": "record", "name": "Other", "fields": [{"name": "x", "type": "int"}]}
    subject = f"{world.prefix}.dead-letter-value"
    SchemaRegistryClient({"url": apicurio}).register_schema(subject, Schema(json.dumps(other), "AVRO"))
    config = world.prepare(kafka={"schema_registry": apicurio}).config
    assert (
        f"the schema under {subject} is incompatible" in (await cli("check", "--connect", "-c", config)).out
    )
    ran = await cli("run", "-c", config)
    assert (ran.code, len(ran.err.splitlines())) == (1, 1)
    assert f"under {subject} that is incompatible with dead-letter.avsc" in ran.err


@real
async def test_look_up_only_needs_schemas_register_first(world, apicurio):
    bridge = world.prepare(kafka={"schema_registry": {"url": apicurio, "register": False}})
    assert "run `sbi-bridge schemas register`" in (await cli("run", "-c", bridge.config)).err
    ran = await cli("schemas", "register", "-c", bridge.config)
    assert (ran.code, len(ran.out.splitlines())) == (0, len(catalog.files()))
    await bridge.start()
    await post(notif_uri(bridge), BODY)
    assert client.decode((await values(world, "smf.pdu-ses-est"))[0], apicurio)["pduSeId"] == 5


@pytest.mark.parametrize(
    ("login", "header"),
    [({"username": "me", "password": "pw"}, "Basic bWU6cHc="), ({"token": "t-1"}, "Bearer t-1")],
)
async def test_login_and_mutual_tls(world, tmp_path, login, header):
    authority = Authority(tmp_path)
    registry = await world.start(RegistryDouble(header, tls=authority.server("registry", mutual=True)))
    options = {"url": registry.url, "tls": {"ca": authority.ca, **authority.issue("bridge")}}
    refused = await cli("run", "-c", world.prepare(kafka={"schema_registry": options}).config)
    assert "answered 401; check its credentials" in refused.err
    bridge = await world.bridge(kafka={"schema_registry": options | login})
    await post(notif_uri(bridge), BODY)
    (value,) = await values(world, "smf.pdu-ses-est")
    assert (await asyncio.to_thread(client.decode, value, options | login))["pduSeId"] == 5


async def test_with_the_registry_down_it_starts_and_accepts_and_frames_the_backlog_later(world):
    registry = RegistryDouble()
    bridge = await world.bridge(kafka={"schema_registry": registry.url})
    assert (await post(notif_uri(bridge), BODY)).status == 204
    await world.start(registry)
    (value,) = await values(world, "smf.pdu-ses-est")
    assert value[:5] == b"\0" + registry.subjects[f"{world.prefix}.smf.pdu-ses-est-value"].to_bytes(4)
