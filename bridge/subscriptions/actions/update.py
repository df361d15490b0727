"""Changes or renews a subscription where it is. If the producer will not have that, a successor is made."""

import dataclasses
import random
import time

from bridge.errors import BridgeError, Permanent, Transient
from bridge.net.reply import Reply, Unanswered
from bridge.services.terms import Json
from bridge.subscriptions.actions.check import lose
from bridge.subscriptions.actions.create import create
from bridge.subscriptions.actions.job import Job
from bridge.subscriptions.planning import answers, requests, transitions
from bridge.subscriptions.planning.state import Entry, Resource


class _Gone(Exception):
    """The producer no longer has the subscription."""


async def replace(job: Job, entry: Entry, reason: str) -> None:
    resource, unchanged = job.resource(entry), entry.digest == job.goal.terms.digest and not entry.unsure
    muting = _muting_patch(job, entry, resource) if resource else None
    if resource is None or (job.subscribing.patches and not muting):  # a PATCH can change little else
        return await create(job, entry, reason, seamless=unchanged)
    source = job.source(entry.generation, entry.instance)
    request = (
        requests.repeated(job.subscribing, job.request)
        if unchanged
        else requests.without_immediate_reports(job.request)
    )
    notif_uri = resource.notif_uri if muting else job.notif_uri(source)
    before, entry, asked_at = entry, await job.save(entry.but(unsure=True)), time.time()
    try:
        reply = await _send(job, entry, resource, request, notif_uri, muting)
    except _Gone:
        return await lose(job, entry)
    except Permanent as error:
        return await create(
            job, entry.but(unsure=before.unsure), f"{reason}, and changing it {error}", unchanged
        )
    except BridgeError as error:
        entry = entry.but(unsure=before.unsure or isinstance(error, Unanswered))
        return await job.save_failure(before, transitions.failed(entry, error, time.time(), random.random()))
    entry = _moved(job, entry, dataclasses.replace(resource, notif_uri=notif_uri, request=job.request), reply)
    entry = transitions.replaced(entry, job.goal, asked_at)
    if requests.is_muted(job.subscribing, resource.request or {}):
        entry = entry.but(unmuted_at=asked_at)
    entry = transitions.granted(entry, job.goal, job.grant(reply), time.time())
    await job.save_outcome(entry.but(remark=await job.publish_reports(reply, source) or entry.remark))
    job.log.info("replaced", reason=reason)
    return None


def _muting_patch(job: Job, entry: Entry, resource: Resource) -> list[Json] | None:
    """The PATCH that makes the change, if it is only of `notifFlag`."""
    patchable = job.subscribing.patches and job.can_change
    if not patchable or entry.address != job.goal.terms.address or resource.request is None:
        return None
    return requests.muting_patch(job.subscribing, resource.request, job.request)


async def renew(job: Job, entry: Entry, reason: str) -> None:
    """If a change of configuration is being refused, it is the earlier request that is renewed."""
    goal, resource = job.goal, job.resource(entry)
    current = (entry.site, entry.digest) == (goal.terms.site, goal.terms.digest)
    request = job.request if current else resource.request if resource else None
    try:
        if resource is None or request is None:
            raise Permanent("it has no URL" if resource is None else "its request is not known")
        entry = await _extend(job, entry, resource, request)
    except _Gone:
        await lose(job, entry)
    except BridgeError as error:
        # Renewing starts by three quarters of the lifetime. The end of it is kept for making a successor.
        granted_at = max(entry.confirmed_at, entry.renewed_at)
        hurry = time.time() - granted_at > 0.85 * ((entry.expiry or 0) - granted_at)
        if (
            current
            and (isinstance(error, Permanent) or hurry)
            and (not entry.unanswered or time.time() >= entry.retry_at)
        ):
            await create(
                job, entry, f"{reason}, and it cannot be renewed: {error}", seamless=not entry.unsure
            )
        else:
            await job.save_failure(entry, transitions.not_renewed(entry, error, time.time()))
    else:
        await job.save_outcome(entry)
        job.log.info("renewed")


async def _extend(job: Job, entry: Entry, resource: Resource, request: Json) -> Entry:
    """The entry with a later expiry, or none. Raises Permanent unless the producer shows that."""
    request, asked_at = requests.repeated(job.subscribing, request), time.time()
    reply = await _send(job, entry, resource, request, resource.notif_uri)
    remark = await job.publish_reports(reply, job.source(entry.generation, entry.instance))
    grant, now = job.grant(reply), time.time()
    if job.subscribing.patches and reply.status == 204:  # which says that the whole patch was applied
        grant = answers.Grant(requests.next_expiry(job.subscribing, request, asked_at))
    elif not grant.known and entry.readable and not job.subscribing.patches:
        read = await job.call(resource, "GET")
        if not read.ok:
            raise read.failure()
        grant = job.grant(read)
    if not grant.known or (grant.expiry is not None and grant.expiry <= (entry.expiry or 0)):
        raise Permanent("the producer shows no later expiry")
    entry = _moved(job, entry, resource, reply).but(remark=remark or entry.remark)
    return transitions.expiring(entry, job.goal, grant.expiry, now).but(renewed_at=now)


async def _send(
    job: Job, entry: Entry, resource: Resource, request: Json, notif_uri: str, patch: list[Json] | None = None
) -> Reply:
    """Change the subscription to `request`, or by `patch`."""
    # A producer that restarts may give the URL to another consumer, whose subscription a PUT would overwrite.
    if entry.readable and not job.subscribing.patches and (found := await job.read(resource, entry)):
        if job.is_gone(found, entry, resource):
            raise _Gone
        if not found.ok and isinstance(failure := found.failure(), Transient):
            raise Transient(str(failure), failure.retry_after)
    reply = await (job.call(resource, "PATCH", patch) if patch else job.change(resource, request, notif_uri))
    if entry.readable and job.subscribing.patches and job.is_gone(reply, entry, resource):
        raise _Gone
    if not reply.ok:
        raise reply.failure()
    return reply


def _moved(job: Job, entry: Entry, resource: Resource, reply: Reply) -> Entry:
    if reply.moved:
        resource = dataclasses.replace(resource, url=reply.url)
    return entry.but(resource=resource.seal(job.context.tokens))
