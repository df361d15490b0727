"""Makes a subscription: the first one, or a successor to one that may still deliver."""

import asyncio
import random
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from functools import partial

from bridge.errors import BridgeError, Permanent, Transient
from bridge.events import dialects
from bridge.events.source import Source
from bridge.health import Health, incident
from bridge.net.peer import Peer
from bridge.net.reply import Reply, Unanswered
from bridge.services.subscribing import Subscribing
from bridge.services.terms import Json
from bridge.subscriptions.actions import probe
from bridge.subscriptions.actions.job import Job
from bridge.subscriptions.planning import answers, requests, transitions
from bridge.subscriptions.planning.state import Entry, Phase

# A POST that is given up on may leave a subscription behind, so a late answer is waited for.
_POST_TIME_LIMIT = 60.0
_RETRIEVAL_TIME = 1.0  # an SMF sends what it held as notifications


async def create(job: Job, entry: Entry, reason: str, seamless: bool = False) -> None:
    """POST the goal's request. `seamless` means that a live predecessor has made the immediate reports."""
    goal, tokens = job.goal, job.context.tokens
    origin, delivering = (
        tokens.seal("origin", [goal.source.root]),
        job.context.store.evidence.generation(goal.slot),
    )
    before, entry = (
        entry,
        await job.save(transitions.about_to_post(entry, goal, origin, delivering, time.time())),
    )
    source = job.source(entry.attempt, transitions.instance_of(entry, goal))
    request = (
        requests.repeated(job.subscribing, job.request) if seamless and not goal.most_reports else job.request
    )
    notif_uri = job.notif_uri(source)
    try:
        await _see_that_it_is_safe(job, job.peer(source), request)
        await _retrieve(job, entry)
        asked_at = time.time()
        reply = await _post(job, source, job.body(request, notif_uri))
        url = answers.created_url(reply, job.subscribing, job.peer(source))
    except BridgeError as error:
        await job.save_failure(before, transitions.not_created(entry, error, time.time(), random.random()))
        return
    if (old := job.resource(entry)) and old.url == url:  # the same URL again: the old one is no more
        entry = entry.but(resource=None)
    with suppress(Transient):  # what the old one has gathered since
        await _retrieve(job, entry)
    made = url and job.resource_at(url, notif_uri, source)
    grant = job.grant(reply)
    entry = transitions.created(
        entry, goal, made.seal(tokens) if made else None, grant, asked_at, time.time()
    )
    remark = await job.publish_reports(reply, source) or (
        before.remark if seamless and not before.unanswered else None
    )
    await job.save_outcome(entry.but(seamless=seamless, remark=remark))
    job.log.info("subscribed", api_root=source.root, reason=reason)
    if entry.ungranted:
        job.log.warning(
            "the producer left out some events, or did not grant their feature",
            events=list(entry.ungranted),
            granted=entry.features,
        )


async def _see_that_it_is_safe(job: Job, peer: Peer, request: Json) -> None:
    """Before a request that is known to crash one make of producer, look once whether this is one."""
    if peer.root in job.context.robust or not dialects.crashed_by(job.api.name, request):
        return
    with suppress(Unanswered):  # the makes that we know of do answer
        _, answer = await probe.read_unknown(job.context.request, peer, job.subscribing, job.goal.paths[:1])
        probe.refuse_to_crash(peer, job.api.name, answer, request)
        job.context.robust.add(peer.root)


async def _post(job: Job, source: Source, body: Json) -> Reply:
    late = Health("subscribing", subscription=source.subscription, api_root=source.root)
    complaint = f"the producer has not answered in {job.goal.timeout:g} s; still waiting"
    timer = asyncio.get_running_loop().call_later(job.goal.timeout, late.failed, complaint)
    try:
        request = partial(job.context.request, time_limit=max(job.goal.timeout, _POST_TIME_LIMIT))
        return await post(request, job.peer(source), job.subscribing, job.goal.paths, body)
    finally:
        timer.cancel()
        late.error = None


async def post(
    request: Callable[..., Awaitable[Reply]],
    peer: Peer,
    subscribing: Subscribing,
    paths: Sequence[str],
    body: Json,
) -> Reply:
    """At the first of the API's paths that the producer knows."""
    for path in paths:
        reply = await request(peer, "POST", f"{peer.root}{path}{subscribing.collection}", body)
        if not answers.lacks_api(reply):
            break
    return reply


async def _retrieve(job: Job, entry: Entry) -> None:
    """Fetch what a muted subscription holds, which would be deleted with it.

    Raises Transient while another try is worth the wait. After that the loss is reported.
    """
    old = job.resource(entry)
    if old is None or entry.phase is not Phase.ACTIVE or old.root != job.goal.source.root:
        return
    request = old.request or (job.request if entry.digest == job.goal.terms.digest else {})
    if not requests.is_muted(job.subscribing, request):
        return
    try:
        if entry.readable and (found := await job.read(old, entry)) and job.is_gone(found, entry, old):
            return
        reply = await job.change(old, requests.retrieving(job.subscribing, request), old.notif_uri)
        if not reply.ok:
            raise reply.failure()
    except (Transient, Permanent) as error:
        # With no answer it may have worked, and it is the successor that must not be held up for ever.
        can_wait = entry.failures < 3 and (entry.expiry is None or entry.expiry - time.time() > 30)
        if isinstance(error, Transient) and can_wait:
            raise Transient(f"what it holds could not be retrieved: {error}", error.retry_after) from None
        incident("retrieving muted reports", f"those of {entry.subscription} are lost: {error}")
    else:
        await job.publish_reports(reply, job.source(entry.generation, entry.instance))
        await asyncio.sleep(_RETRIEVAL_TIME)
