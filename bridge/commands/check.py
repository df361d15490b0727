"""`check`. Its probes change nothing, except that asking the NRF needs a registration there."""

import asyncio
from argparse import Namespace
from collections.abc import Awaitable
from contextlib import suppress

from bridge.avro import catalog
from bridge.config.loader import advice, load
from bridge.config.settings import Settings
from bridge.config.topics import configured_topics
from bridge.errors import BridgeError, Permanent
from bridge.kafka import topics
from bridge.kafka.cluster import Cluster
from bridge.kafka.registry import Registry, registry_of
from bridge.sbi import profiles, tls
from bridge.sbi.core import Core
from bridge.sbi.nrf import Nrf
from bridge.services import APIS

_HINTS = {
    "refused": "nothing listens there; check the address and port",
    "Connect call failed": "nothing listens there; check the address and port",
    "dns": "the name does not resolve from here",
    "certificate": "check `tls.ca`, and that the certificate is for this host name",
    "(http: ": 'if it speaks only the other HTTP version, change `http` ("2" or "1.1")',
    "answered 401": "it wants an access token; check `oauth2`",
    "answered 403": "it does not authorise this NF; check `oauth2` and `nrf.nf_type`",
    "answered 501": "it does not implement subscriptions; use `implicit: true` through the PCF",
    "did not answer": "check the address, and any firewall on the way",
}


async def check(arguments: Namespace) -> int:
    settings = load(arguments.config).settings
    _certificates(settings)
    counts = f"{len(settings.producers)} producers, {len(settings.subscriptions)} subscriptions"
    print(f"ok    {arguments.config}: {counts}")
    for remark in advice(settings):
        print(f"note  {remark}")
    if not arguments.connect:
        return 0
    core, registry = Core(settings), registry_of(settings.kafka)
    probes = {"Kafka": _kafka(settings)}
    if registry:
        probes["schema registry"] = _registry(registry, settings)
    if core.nrf:
        probes["NRF"] = _nrf(core.nrf)
    probes |= {f"producer {name}": _producer(core, settings, name) for name in settings.producers}
    results = await asyncio.gather(*(_outcome(name, probe) for name, probe in probes.items()))
    if core.nrf and core.nrf.introduced:
        with suppress(BridgeError):
            await core.nrf.deregister()
    print(*results, sep="\n")
    return int(any(line.startswith("FAIL") for line in results))


async def _outcome(name: str, probe: Awaitable[str]) -> str:
    try:
        return f"ok    {name}: {await probe}"
    except BridgeError as error:
        hint = next((f"\n      fix: {text}" for sign, text in _HINTS.items() if sign in str(error)), "")
        return f"FAIL  {name}: {error}{hint}"


def _certificates(settings: Settings) -> None:
    if settings.sbi.tls:
        tls.server_context(settings.sbi.tls)
    for section in (
        settings.kafka,
        settings.kafka.schema_registry,
        settings.nrf,
        *settings.producers.values(),
    ):
        if section and section.tls:
            tls.client_context(section.tls)


async def _kafka(settings: Settings) -> str:
    async with Cluster(settings.kafka, quiet=True) as cluster:
        layout = await cluster.describe(configured_topics(settings))
        if fault := topics.policy_fault(cluster, await topics.state_policy(cluster)):
            raise Permanent(fault)
    missing = [cluster.name(name) for name, topic in layout.topics.items() if not topic.leaders]
    if missing and not settings.kafka.create_topics:
        raise Permanent(f"create these topics, or set kafka.create_topics: {', '.join(missing)}")
    if missing and (settings.kafka.topics.replication or 1) > len(layout.brokers):
        raise Permanent(f"kafka.topics.replication is more than the {len(layout.brokers)} brokers")
    return f"{len(layout.brokers)} brokers, " + (
        f"{len(missing)} topics to be created" if missing else "all topics exist"
    )


async def _registry(registry: Registry, settings: Settings) -> str:
    for topic in configured_topics(settings):
        if topic != catalog.STATE:
            await registry.probe(catalog.for_topic(topic))
    return "it takes the schemas"


async def _nrf(nrf: Nrf) -> str:
    how = APIS["smf"].subscribing
    assert how
    found = profiles.read(await nrf.discover(how, {}), how.service_name).instances
    return f"it knows {len(found)} SMFs"


async def _producer(core: Core, settings: Settings, name: str) -> str:
    producer = settings.producers[name]
    how = APIS[producer.service].subscribing
    assert how
    places: dict[str, str | None] = {producer.api_root: None} if producer.api_root else {}
    if core.nrf and producer.discover is not None:
        found = profiles.read(await core.nrf.discover(how, producer.discover), how.service_name).instances
        places = {instance.root: instance.ids[0] for instance in found}
    if not places:
        raise Permanent("the NRF lists no producer for this query; check `discover`")
    subscribed = any(s.producer == name and not s.implicit for s in settings.subscriptions.values())
    for root, instance in places.items():
        url = f"{root}{producer.api_path or how.path}/subscriptions/sbi-bridge-probe"
        reply = await core.client.request(core.peer(name, root, producer.http, instance), "GET", url)
        # 404 is the right answer. OAI says 501 to any GET, and still takes subscriptions.
        harmless = reply.status == 501 and (producer.dialect == "oai" or not subscribed)
        if (reply.status in (401, 403) or reply.status >= 500) and not harmless:
            raise Permanent(f"{root} {reply.failure()}")
    return f"{', '.join(places)} answers over HTTP/{producer.http}"
