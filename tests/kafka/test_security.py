"""TLS, mutual TLS, SASL and ACLs, against a real broker."""

import asyncio
from pathlib import Path

import pytest
from confluent_kafka import admin as acl

from bridge.sandbox.kafka import ApacheKafka
from bridge.sandbox.waiting import free_port, until
from tests.support.decoding import established, path_change
from tests.support.examples import notification
from tests.support.pki import Authority
from tests.support.world import World, cli, notif_uri, post

pytestmark = pytest.mark.xdist_group("kafka-security")
PASSWORD = "a-kafka-password"


@pytest.fixture(scope="module")
async def secured(apache, tmp_path_factory):
    home = tmp_path_factory.mktemp("secured")
    authority = Authority(home / "pki")
    (home / "store.pem").write_bytes(
        b"".join(Path(file).read_bytes() for file in authority.issue("broker").values())
    )
    (home / "password").write_text(f"{PASSWORD}\n")
    modules = {
        "plain": f'plain.PlainLoginModule required user_bridge="{PASSWORD}";',
        "scram-sha-256": "scram.ScramLoginModule required;",
        "scram-sha-512": "scram.ScramLoginModule required;",
    }
    properties = {
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": home / "store.pem",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": authority.ca,
        "listener.name.ssl.ssl.client.auth": "required",
        "sasl.enabled.mechanisms": ",".join(modules).upper(),
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "allow.everyone.if.no.acl.found": "true",
        "super.users": "User:ANONYMOUS",
    } | {
        f"listener.name.{listener}.{mechanism}.sasl.jaas.config": f"org.apache.kafka.common.security.{module}"
        for listener in ("sasl_plaintext", "sasl_ssl")
        for mechanism, module in modules.items()
    }
    kafka = ApacheKafka(
        home / "kafka",
        properties=properties,
        listeners={protocol: free_port() for protocol in ("SSL", "SASL_PLAINTEXT", "SASL_SSL")},
        format_options=[
            f"--add-scram=SCRAM-SHA-{bits}=[name=bridge,password={PASSWORD}]" for bits in (256, 512)
        ],
    )
    kafka.authority, kafka.home = authority, home
    try:
        await kafka.start()
        yield kafka
    finally:
        kafka.kill()


@pytest.fixture
async def world(secured, tmp_path):
    async with World(secured.servers, tmp_path) as made:
        yield made
        made.audit()


def login(secured, protocol, mechanism=None, password=None):
    settings = {"bootstrap_servers": f"127.0.0.1:{secured.listeners[protocol]}", "timeout": "5s"}
    if protocol.endswith("SSL"):
        settings["tls"] = {
            "ca": secured.authority.ca,
            **({} if mechanism else secured.authority.issue("bridge")),
        }
    if mechanism:
        password = password or f"${{file:{secured.home / 'password'}}}"
        settings["sasl"] = {"mechanism": mechanism, "username": "bridge", "password": password}
    return settings


@pytest.mark.parametrize(
    ("protocol", "mechanism", "password", "compression"),
    [
        ("SSL", None, None, "zstd"),
        ("SASL_SSL", "PLAIN", "${KAFKA_PASSWORD}", "gzip"),
        ("SASL_SSL", "SCRAM-SHA-512", None, "lz4"),
        ("SASL_PLAINTEXT", "SCRAM-SHA-256", None, "none"),
    ],
)
async def test_event_reaches_a_secured_broker(
    world, secured, monkeypatch, protocol, mechanism, password, compression
):
    monkeypatch.setenv("KAFKA_PASSWORD", PASSWORD)
    bridge = await world.bridge(
        kafka=login(secured, protocol, mechanism, password) | {"compression": compression}
    )
    assert (await post(notif_uri(bridge), notification("smf", established()))).status == 204
    await world.read("smf.pdu-ses-est", 1)
    await world.read_state("in")
    assert PASSWORD not in bridge.log.read_text() + await bridge.get("/status")


async def test_wrong_credentials_are_named_as_the_cause(world, secured, tmp_path):
    cases = {
        "Authentication failed": login(secured, "SASL_PLAINTEXT", "PLAIN", "the-wrong-one"),
        "CERTIFICATE_VERIFY_FAILED": login(secured, "SSL") | {"tls": {"ca": Authority(tmp_path).ca}},
        "kafka.tls and kafka.sasl": login(secured, "SSL") | {"tls": None},
    }
    for cause, kafka in cases.items():
        ran = await cli("check", "--connect", "-c", world.prepare(kafka=kafka).config)
        assert cause in ran.out
        assert (ran.code, "the-wrong-one" in ran.out + ran.err) == (1, False)


async def test_forbidden_topic_holds_up_no_other_and_drains_once_it_is_allowed(world, secured):
    admin = acl.AdminClient({"bootstrap.servers": secured.servers})
    bridge = await world.bridge(kafka=login(secured, "SASL_PLAINTEXT", "PLAIN"))
    where = (
        acl.ResourceType.TOPIC,
        f"{world.prefix}.smf.up-path-ch",
        acl.ResourcePatternType.LITERAL,
        "User:bridge",
        "*",
    )
    rule = (*where, acl.AclOperation.WRITE, acl.AclPermissionType.DENY)
    await asyncio.wrap_future(*admin.create_acls([acl.AclBinding(*rule)]).values())
    sent = 0

    async def complained():
        nonlocal sent
        body = notification("smf", path_change(pduSeId=sent % 256), established())
        assert (await post(notif_uri(bridge), body)).status == 204
        sent += 1
        return sent > 5 and "publishing is failing" in bridge.log.read_text()

    await until(complained, "the refusal")
    await world.read("smf.pdu-ses-est", sent)
    await asyncio.wrap_future(*admin.delete_acls([acl.AclBindingFilter(*rule)]).values())
    assert [record["pduSeId"] for record in await world.read("smf.up-path-ch", sent)] == list(range(sent))
