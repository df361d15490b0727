"""`export`, `since`, and the served schemas, read with other people's code."""

import asyncio
import json
import time
from datetime import UTC, datetime, timedelta

import pyarrow.parquet
import pytest
from confluent_kafka.schema_registry import Schema, SchemaRegistryClient, SchemaRegistryError
from confluent_kafka.schema_registry.avro import AvroDeserializer, AvroSerializer
from confluent_kafka.serialization import MessageField, SerializationContext

from bridge import client
from bridge.analytics import parquet
from bridge.avro import catalog
from bridge.sandbox.waiting import free_port
from tests.support.decoding import SUPI, decode, established, path_change, row
from tests.support.examples import notification
from tests.support.quirks import Endpoint
from tests.support.world import cli, notif_uri, post


async def test_since_selects_by_age_in_export_tail_and_the_client(world, apache):
    bridge = await world.bridge()
    await post(notif_uri(bridge), notification("smf", established(pduSeId=2, vendor=[1])))
    await world.read("smf.pdu-ses-est", 1)
    (old,) = decode(notification("smf", established(pduSeId=1))).records
    await world.produce(
        "smf.pdu-ses-est", old.value, b"junk", key=b"", timestamp=int(time.time() - 7200) * 1000
    )

    ran = await cli("export", world.directory / "out", "PDU_SES_EST", "--since", "1h", "-c", bridge.config)
    table = pyarrow.parquet.read_table(world.directory / "out" / "smf_pdu_ses_est.parquet")
    (only,) = table.to_pylist()
    assert (ran.code, only["pduSeId"], only["extensions"]) == (0, 2, [("/vendor", "[1]")])
    assert only["timeStamp"] == datetime(2025, 1, 15, 12, tzinfo=UTC)
    assert table.schema.field("dnn").metadata == {b"description": b"The name of the data network."}
    ran = await cli("export", world.directory / "out", "-c", bridge.config)
    assert (ran.code, "skipped offset" in ran.err) == (0, True)
    assert (
        len(pyarrow.parquet.read_table(world.directory / "out" / "smf_pdu_ses_est.parquet").to_pandas()) == 2
    )

    ran = await cli("tail", "--since", "1h", "--no-follow", "--show-topic", "-c", bridge.config)
    assert [(r["topic"], r["pduSeId"]) for r in map(json.loads, ran.out.splitlines())] == [
        ("smf.pdu-ses-est", 2)
    ]
    async with client.Client.from_config(bridge.config) as reader:
        for since, count in ((timedelta(hours=1), 1), (datetime.now(UTC) - timedelta(hours=3), 2)):
            assert len([event async for event in reader.events(since=since, follow=False)]) == count


async def test_export_that_fails_spoils_no_earlier_one(world, apache):
    bridge, out = await world.bridge(), world.directory / "out"
    await post(notif_uri(bridge), notification("smf", established()))
    await world.read("smf.pdu-ses-est", 1)
    await cli("export", out, "-c", bridge.config)
    before = {path: path.read_bytes() for path in out.iterdir()}
    newer = b"\xc3\x01" + bytes(8) + world.messages("smf.pdu-ses-est")[0].value()[10:]
    await world.produce("smf.pdu-ses-est", newer)
    ran = await cli("export", out, "-c", bridge.config)
    assert (ran.code, "is a newer one writing" in ran.err) == (1, True)
    assert {path: path.read_bytes() for path in out.iterdir()} == before
    assert (await cli("export", out, "--skip-unknown", "-c", bridge.config)).code == 0
    ran = await cli("export", out, "--kafka", world.servers, "--prefix", "nothing-here")
    assert (ran.code, "check the topic prefix" in ran.err) == (1, True)
    assert "cannot write to" in (await cli("export", bridge.config / "x", "-c", bridge.config)).err


def test_parquet_is_written_as_it_comes(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "_ARROW_AT_ONCE", 1)
    with parquet.Files(tmp_path) as files:
        for _ in range(10):
            files.add("smf.pdu-ses-est", row(established()), 260_000)
    written = pyarrow.parquet.ParquetFile(files.path("smf.pdu-ses-est")).metadata
    assert (written.num_rows, written.num_row_groups) == (10, 5)


async def test_confluents_client_reads_events_and_writes_acks_with_the_served_schemas(world):
    smf, address = await world.start(Endpoint()), f"127.0.0.1:{free_port()}"
    bridge = await world.bridge(
        {"smf": {"api_root": smf.root}}, kafka={"schema_registry": {"serve": address}}
    )
    await post(notif_uri(bridge), notification("smf", path_change(), ackUri=f"{smf.root}/ack"))
    await world.read("smf.up-path-ch", 1)
    value, registry = (
        world.messages("smf.up-path-ch")[0].value(),
        SchemaRegistryClient({"url": f"http://{address}"}),
    )
    subject = f"{world.prefix}.smf.up-path-ch-value"

    def as_an_application():
        event = AvroDeserializer(registry)(value, SerializationContext(subject[:-6], MessageField.VALUE))
        latest = registry.get_latest_version(subject)
        assert (latest.schema_id, registry.get_versions(subject)) == (int.from_bytes(value[1:5]), [1])
        assert (
            "The DNAI that the path goes to." in latest.schema.schema_str
            and subject in registry.get_subjects()
        )
        text = catalog.files()["ack-command"].read_text()
        for refused, status in (
            (lambda: registry.register_schema("new", Schema(text)), 405),
            (lambda: registry.register_schema(subject, Schema(text)), 405),
            (lambda: registry.delete_subject(subject), 405),
            (lambda: registry.lookup_schema(subject, Schema(text)), 404),
            (lambda: registry.lookup_schema(subject, Schema("{")), 422),
            (lambda: registry.get_schema(7), 404),
            (lambda: registry.get_version(subject, 2), 404),
        ):
            with pytest.raises(SchemaRegistryError) as refusal:
                refused()
            assert refusal.value.http_status_code == status
        serialize = AvroSerializer(registry, text)  # which registers the schema, by default
        command = {"ackToken": event["ackToken"], "ackResult": {"afStatus": "SUCCESS"}}
        return event, serialize(command, SerializationContext(f"{world.prefix}.acks", MessageField.VALUE))

    event, command = await asyncio.to_thread(as_an_application)
    await world.produce("acks", command)
    assert (await world.read("ack-results", 1))[0]["outcome"] == "DELIVERED"
    listed = (await post(f"http://{address}/schemas", None, method="GET")).json()
    assert [one["id"] for one in listed] == [version.id for version in catalog.history().values()]
    referring = await post(f"http://{address}/subjects/{subject}/versions/1/referencedby", None, method="GET")
    assert (referring.status, referring.body) == (200, b"[]")
    for path in ("/metrics", "/status"):
        assert (await post(f"http://{address}{path}", None, method="GET")).status == 404

    # Ours need no flag, nor the port.
    where = ("--kafka", world.servers, "--prefix", world.prefix)
    assert (await cli("ack", event["ackToken"], *where)).code == 0
    await bridge.stop()
    assert (
        json.loads((await cli("tail", "--no-follow", *where)).out)["supi"]
        == client.decode(value)["supi"]
        == SUPI
    )


async def test_schemas_export_gives_every_version(tmp_path):
    await cli("schemas", "export", tmp_path)
    names = [f"{version.id}-{version.fingerprint.hex()}.json" for version in catalog.history().values()]
    assert sorted(path.name for path in (tmp_path / "versions").iterdir()) == names


async def test_sql_for_clickhouse_says_what_it_needs():
    ran = await cli("schemas", "sql", "clickhouse", "--kafka", "kafka:9092")
    assert (ran.code, "kafka.schema_registry.serve" in ran.err) == (2, True)
