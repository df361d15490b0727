"""A broker with TLS, SASL and ACLs. Tests that use it share the xdist group `kafka-security`."""

import pytest

from bridge.sandbox.kafka import ApacheKafka
from bridge.sandbox.waiting import free_port
from tools.pki import Authority

PASSWORD = "a-kafka-password"


@pytest.fixture(scope="session")
async def secured(apache, tmp_path_factory):
    home = tmp_path_factory.mktemp("secured")
    authority = Authority(home / "pki")
    (home / "password").write_text(f"{PASSWORD}\n")
    modules = {
        "plain": f'plain.PlainLoginModule required user_bridge="{PASSWORD}";',
        "oauthbearer": 'oauthbearer.OAuthBearerLoginModule required unsecuredLoginStringClaim_sub="broker";',
        "scram-sha-256": "scram.ScramLoginModule required;",
        "scram-sha-512": "scram.ScramLoginModule required;",
    }
    properties = {
        **authority.for_broker(),
        "listener.name.ssl.ssl.client.auth": "required",
        "sasl.enabled.mechanisms": ",".join(modules).upper(),
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "allow.everyone.if.no.acl.found": "true",
        "listener.name.sasl_plaintext.oauthbearer.connections.max.reauth.ms": 3_600_000,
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
