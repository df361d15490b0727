"""Makes a subscription: the first one, or a successor to one that may still deliver."""

import asyncio
import random
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from bridge.errors import BridgeError, Permanent, Transient
from bridge.events import dialects
from bridge.events.source import Source
from bridge.health import Health, incident
from bridge.net.peer import NotAllowed, Peer
from bridge.net.reply import NotFollowed, Reply, Unanswered
from bridge.services.subscribing import Subscribing
from bridge.services.terms import Json
from bridge.subscriptions.actions import probe
from bridge.subscriptions.actions.job import Job
from bridge.subscriptions.planning import answers, requests, transitions
from bridge.subscriptions.planning.state import Entry, Phase

# A POST that is given up on may leave a subscription behind, so a late answer is waited for.
_POST_TIME_LIMIT = 60.0


async def create(job: Job, entry: Entry, reason: str, seamless: bool = False) -> None:
    """POST the goal's request. `seamless` means that a live predecessor has made the immediate reports."""
    goal, tokens, before = job.goal, job.context.tokens, entry
    origin, delivering = (
        tokens.seal("origin", [goal.source.root]),
        job.context.store.evidence.generation(goal.slot),
    )
    muted = _muted_request(job, entry) is not None
    entry = await job.save(transitions.about_to_post(entry, goal, origin, delivering, time.time(), muted))
    request = (
        requests.repeated(job.subscribing, job.request) if seamless and not goal.most_reports else job.request
    )
    try:
        await _see_that_it_is_safe(job, job.peer(goal.source), request)
        await _retrieve(job, entry)
        asked_at = time.time()
        job, notif_uri, reply, url = await _post_where_it_belongs(job, entry, request)
    except answers.NotServed:
        if not before.waiting:
            job.log.info("no producer serves the UE just now; waiting for it")
        await job.save(transitions.not_served(entry, time.time(), random.random()))
        return
    except BridgeError as error:
        await job.save_failure(before, transitions.not_created(entry, error, time.time(), random.random()))
        return
    source = job.source(entry.attempt, transitions.instance_of(entry, job.goal))
    if (
        old := job.resource(entry)
    ) and old.url == url:  # the producer has reused the URL, so do not delete it
        entry = entry.but(resource=None)
    with suppress(Transient):  # a muted predecessor may have gathered more while we posted
        await _retrieve(job, entry)
    sealed = None
    if url:
        made = replace(job.resource_at(url, notif_uri, source), location=answers.foreign_location(reply, url))
        sealed, entry = made.seal(tokens), job.at_home(entry, url)
    entry = transitions.created(entry, job.goal, sealed, job.grant(reply), asked_at, time.time())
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


async def _post_where_it_belongs(job: Job, entry: Entry, request: Json) -> tuple[Job, str, Reply, str | None]:
    """Gives the job at the producer that took it, its notifUri, the answer, and its URL.

    For one UE, each AMF is asked until one serves it. Raises NotServed if all say that they do not.
    """
    failures: list[BridgeError] = []
    for there, root in _places(job, entry):
        source = there.source(entry.attempt, transitions.instance_of(entry, there.goal))
        notif_uri = there.notif_uri(source)
        try:
            reply = await _post(there, source, root, there.body(request, notif_uri, entry.attempt))
            url = answers.created_url(reply, job.subscribing, there.peer(source))
        except Unanswered:
            raise  # it may have been made, and a second one would double the UE's events
        except BridgeError as error:
            passed_on = isinstance(error, NotFollowed) and source.roams and job.sibling_with(error.location)
            failures += [] if passed_on or isinstance(error, answers.NotServed) else [error]
        else:
            redirected = job.sibling_with(url) if url and source.roams else None
            return job.at(redirected) if redirected else there, notif_uri, reply, url
    raise failures[0] if failures else answers.NotServed("no producer serves the UE")


def _places(job: Job, entry: Entry) -> list[tuple[Job, str]]:
    """Where to POST, in order: each a job for that producer's settings and token, and an apiRoot."""
    goal = job.goal
    places = [(job, goal.source.root)]
    if goal.source.roams and goal.siblings:
        listed = sorted(goal.siblings, key=lambda found: found.root != goal.source.root)
        first = entry.unanswered - 1  # so that an AMF which hangs does not keep the UE from the others
        listed = listed[first % len(listed) :] + listed[: first % len(listed)]
        places = [(job.at(found), found.root) for found in listed]
    home = entry.home_root(job.context.tokens)
    with suppress(NotAllowed):
        if home and entry.site == goal.terms.site and home not in (root for _, root in places):
            places[0][0].peer(places[0][0].goal.source).allow(home)
            places.insert(0, (places[0][0], home))
    return places


async def _see_that_it_is_safe(job: Job, peer: Peer, request: Json) -> None:
    """Before a request that is known to crash one make of producer, look once whether this is one."""
    if peer.root in job.context.robust or not dialects.crashed_by(job.api.name, request):
        return
    with suppress(Unanswered):  # the makes that we know of do answer
        _, answer = await probe.read_unknown(job.context.request, peer, job.subscribing, job.goal.paths[:1])
        probe.refuse_to_crash(peer, job.api.name, answer, request)
        job.context.robust.add(peer.root)


async def _post(job: Job, source: Source, root: str, body: Json) -> Reply:
    late = Health("subscribing", subscription=source.subscription, api_root=source.root)
    complaint = f"the producer has not answered in {job.goal.timeout:g} s; still waiting"
    timer = asyncio.get_running_loop().call_later(job.goal.timeout, late.failed, complaint)
    try:
        request = partial(job.context.request, time_limit=max(job.goal.timeout, _POST_TIME_LIMIT))
        return await post(request, job.peer(source), job.subscribing, job.goal.paths, body, root)
    finally:
        timer.cancel()
        late.error = None


async def post(
    request: Callable[..., Awaitable[Reply]],
    peer: Peer,
    subscribing: Subscribing,
    paths: Sequence[str],
    body: Json,
    root: str | None = None,
) -> Reply:
    """At the first of the API's paths that the producer knows. `root` is one of its `allowed_hosts`."""
    for path in paths:
        reply = await request(peer, "POST", f"{root or peer.root}{path}{subscribing.collection}", body)
        if not answers.lacks_api(reply):
            break
    return reply


def _muted_request(job: Job, entry: Entry) -> Json | None:
    """The request of the entry's subscription, if that is muted and at the goal's producer."""
    old = job.resource(entry)
    if (
        old is None
        or entry.phase is not Phase.ACTIVE
        or (old.root != job.goal.source.root and not job.goal.may_move)
    ):
        return None
    request = old.request or (job.request if entry.digest == job.goal.terms.digest else {})
    return request if requests.is_muted(job.subscribing, request) else None


async def _retrieve(job: Job, entry: Entry) -> None:
    """Fetch what a muted subscription holds, which would be deleted with it.

    Raises Transient while another try is worth the wait. After that the loss is reported.
    """
    old, request = job.resource(entry), _muted_request(job, entry)
    if old is None or request is None:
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
