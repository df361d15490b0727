"""Keeps a group's parts at other AMFs: each is extended, read back, and made again like any subscription."""

import time
from dataclasses import replace

from bridge.errors import BridgeError, Permanent, Transient
from bridge.net.reply import Reply
from bridge.subscriptions.actions.create import post
from bridge.subscriptions.actions.job import Job
from bridge.subscriptions.planning import answers, requests, transitions
from bridge.subscriptions.planning.state import Entry, Part, Resource


async def tend(job: Job, entry: Entry) -> None:
    """Take the one part that is most overdue."""
    part = min(entry.parts, key=lambda part: part.tend_at)
    others, resource = (
        entry.but(parts=tuple(p for p in entry.parts if p is not part)),
        Resource.open(job.context.tokens, part.resource),
    )
    if resource is None:  # its secret is no longer configured, so its notifUri is refused too
        await job.save(others)
        return
    try:
        tended = await _extend(job, entry, part, resource)
        if tended is None:
            tended = await _make_again(job, entry, part, resource)
            if (made := Resource.open(job.context.tokens, tended.resource)) and made.url != resource.url:
                others = transitions.discarding(others, part.resource)
        tended = tended.but(error=None, failures=0)
    except BridgeError as error:
        refused = not isinstance(error, Transient)
        pause = max(
            job.goal.check_every if refused else transitions.backoff(part.failures), error.retry_after
        )
        why = f"its part at {job.root_of(resource.url)}: {error}"
        tended = part.but(error=why, failures=part.failures + 1, tend_at=time.time() + pause)
    after = others.but(parts=(*others.parts, tended))
    await (job.save_failure(entry, after) if tended.error else job.save_outcome(after))


async def _extend(job: Job, entry: Entry, part: Part, resource: Resource) -> Part | None:
    """None if it must be made again: it is gone, or out of date, or cannot be extended any longer."""
    main, request = job.resource(entry), resource.request or job.request
    if main and main.request and (part.generation, part.digest) != (entry.generation, entry.digest):
        muting = requests.muting_patch(job.subscribing, request, main.request)
        if (
            part.generation != entry.generation
            or not muting
            or not (await job.call(resource, "PATCH", muting)).ok
        ):
            return None
        changed = replace(resource, request=main.request)
        return part.but(resource=changed.seal(job.context.tokens), digest=entry.digest)
    reply = await job.change(resource, requests.repeated(job.subscribing, request), resource.notif_uri)
    if reply.ok:
        return _granted(job, part, reply)
    if isinstance(failure := reply.failure(), Transient):
        raise failure
    if reply.status in answers.GONE or time.time() >= (part.renew_at or float("inf")):
        return None
    return part.but(tend_at=part.renew_at or time.time() + transitions.LONGEST_PAUSE)


async def _make_again(job: Job, entry: Entry, part: Part, resource: Resource) -> Part:
    """At the part's AMF, with the request and notifUri that the main subscription has."""
    main, old_request = job.resource(entry), resource.request or job.request
    if requests.is_muted(job.subscribing, old_request):
        held = await job.change(
            resource, requests.retrieving(job.subscribing, old_request), resource.notif_uri
        )
        await job.publish_reports(held, job.source(part.generation, entry.instance))
    if main:
        part = part.but(generation=entry.generation, digest=entry.digest)
        resource = replace(resource, notif_uri=main.notif_uri, request=main.request)
    request, peer = requests.repeated(job.subscribing, resource.request or job.request), job.peer(resource)
    body = job.body(request, resource.notif_uri, part.generation)
    reply = await post(
        job.context.request, peer, job.subscribing, job.goal.paths, body, job.root_of(resource.url)
    )
    if (url := answers.created_url(reply, job.subscribing, peer)) is None:
        raise Permanent("the producer gave it no URL")
    return _granted(
        job, part.but(resource=replace(resource, url=url).seal(job.context.tokens), posted=True), reply
    )


def _granted(job: Job, part: Part, reply: Reply) -> Part:
    expiry, now = job.grant(reply).expiry, time.time()
    renew_at = transitions.renewal_time(job.goal, expiry, now) if expiry and expiry > now else None
    return part.but(renew_at=renew_at, tend_at=min(renew_at or float("inf"), now + job.goal.check_every))
