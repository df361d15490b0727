"""Asks the NRF and the producers whether they would take our subscriptions, without making any."""

from contextlib import suppress

from bridge.config.settings import Settings
from bridge.diagnosis.findings import Finding, Probe
from bridge.errors import BridgeError, Permanent
from bridge.events.dialects import DIALECTS
from bridge.net.peer import Peer
from bridge.net.reply import Reply
from bridge.sbi import profiles
from bridge.sbi.core import Core
from bridge.sbi.nrf import Nrf
from bridge.sbi.profiles import Instance
from bridge.services import APIS
from bridge.services.subscribing import Subscribing
from bridge.subscriptions.actions import create
from bridge.subscriptions.planning import answers
from bridge.subscriptions.planning.goal import paths_of

PROBE_ID = "sbi-bridge-probe"  # of a subscription that does not exist
_NOT_JSON = b"{"  # no producer can make a subscription of it, and one that has the route answers 400
_MOST_PROBED = 20


async def nrf(client: Nrf) -> Probe:
    subscribing = APIS["smf"].subscribing
    await client.register()
    try:
        found = profiles.read(await client.discover(subscribing, {}), subscribing.service_name).instances
    except Permanent as error:  # it matters only to producers with `discover`, whose own probes then fail
        yield Finding("note", f"discovery {error.message}", error.fix)
    else:
        yield Finding("ok", f"it knows {len(found)} SMFs")


async def instances(core: Core, settings: Settings, name: str) -> list[Instance | None]:
    """The producer's instances that the NRF lists, or just None for a producer with an `api_root`."""
    producer = settings.producers[name]
    subscribing = APIS[producer.service].subscribing
    if producer.discover is None or core.nrf is None:
        return [None]
    found = profiles.read(
        await core.nrf.discover(subscribing, producer.discover), subscribing.service_name
    ).instances
    if not found:
        raise Permanent("the NRF lists no producer for this query", fix=f"check producers.{name}.discover")
    return list(found[:_MOST_PROBED])


async def producer(core: Core, settings: Settings, name: str) -> Probe:
    options = settings.producers[name]
    own = [subscription for subscription in settings.subscriptions.values() if subscription.producer == name]
    for found in await instances(core, settings, name):
        root = found.root if found else options.api_root or ""
        peer = core.peer(name, root, options.http, found.ids[0] if found else None)
        subscribing = APIS[options.service].subscribing
        paths = paths_of(options)
        read = await core.client.request(peer, "GET", f"{root}{paths[0]}{subscribing.collection}/{PROBE_ID}")
        if read.status == 401 or (read.status == 403 and not own):
            raise read.failure()
        notes = []
        if any(not subscription.implicit for subscription in own):
            notes = await _takes_subscriptions(core, peer, subscribing, paths, options.service)
            if read.status in (405, 501) and not subscribing.patches:
                fix = "set `silence` on its subscriptions, so that a restart is noticed"
                notes.append(Finding("note", "it cannot read subscriptions back", fix))
        yield Finding("ok", f"{root} answers over HTTP/{options.http}")
        for note in notes:
            yield note


async def _takes_subscriptions(
    core: Core, peer: Peer, subscribing: Subscribing, paths: tuple[str, ...], service: str
) -> list[Finding]:
    async def post(*tried: str) -> Reply:
        return await create.post(core.client.request, peer, subscribing, tried, _NOT_JSON)

    if (reply := await post(*paths)).status in answers.NOT_SUPPORTED:
        for name, dialect in DIALECTS.items():
            for path in dialect.paths.get(service, ()):
                if path not in paths and (await post(path)).status not in answers.NOT_SUPPORTED:
                    raise Permanent(
                        f"it serves this API at {path}", fix=f"set {peer.setting}.dialect to {name}"
                    )
        raise answers.no_such_api(reply, subscribing, peer)
    if reply.status in (401, 403, 502, 503, 504):
        raise reply.failure()
    if reply.ok:
        with suppress(BridgeError):
            if url := answers.created_url(reply, subscribing, peer):
                await core.client.request(peer, "DELETE", url)
    if reply.ok or (await post(f"/{PROBE_ID}/v1")).status == reply.status:
        if other := answers.other_function(reply, subscribing):
            raise Permanent(f"{peer.root} is an {other}", fix=f"check {peer.setting}.api_root")
        text = f"it answers {reply.status} to nonsense too, so it is not known to take subscriptions"
        return [Finding("note", text, "--wait 30s makes a real one")]
    return []
