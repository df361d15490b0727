"""Reads a subscription back, to see that the producer still has it."""

import time
from dataclasses import replace

from yarl import URL

from bridge.errors import BridgeError, Permanent, Transient
from bridge.logs import scrub
from bridge.net.reply import Reply
from bridge.subscriptions.actions.job import Job
from bridge.subscriptions.planning import transitions
from bridge.subscriptions.planning.answers import GONE, NOT_SUPPORTED
from bridge.subscriptions.planning.planner import LONG_SILENCE
from bridge.subscriptions.planning.state import Cause, Entry, Resource

_FIRST_READ_AGAIN = 2.0


async def check(job: Job, entry: Entry) -> float:
    """Gives the seconds until it should be read again."""
    resource, pause = job.resource(entry), job.goal.check_every
    if resource is None:  # it was sealed with a secret that is no longer configured, and so is its notifUri
        await lose(job, entry)
        return 0
    try:
        reply = await job.read(resource, entry)
        if reply is None:
            checked = _unreadable(job, entry)
        elif not job.is_gone(reply, entry, resource):
            checked = _read(job, entry, reply, resource)
        elif entry.readable:
            await lose(job, entry)
            return 0
        elif not _can_be_believed(entry, reply):
            checked = _unreadable(job, entry)
        elif resource.location and not entry.was_readable:
            raise _elsewhere(job, resource)
        elif time.time() - entry.suspected_at >= LONG_SILENCE:
            await lose(job, entry.but(suspected_at=time.time()))
            return 0
        else:
            raise Transient("the producer does not find the subscription that it has just made")
    except BridgeError as error:
        since = entry.check_failed_at if entry.check_error else time.time()
        checked = entry.but(check_error=str(error), check_failed_at=since)
        pause = max(
            pause if entry.readable or entry.check_error else min(pause, _FIRST_READ_AGAIN), error.retry_after
        )
        if entry.check_error is None:
            job.log.warning("a subscription could not be checked", error=str(error))
    if checked != entry:
        await job.save(checked)
    return pause


def _elsewhere(job: Job, resource: Resource) -> Permanent:
    """It is not lost, but at the host that its Location named. Another POST would only leave more there."""
    host = scrub(URL(resource.location or "").raw_authority.rpartition("@")[2])
    return Permanent(
        f"the producer has put it at {host}, where the bridge may not read, renew or delete it",
        fix=f"add {host} to producers.{job.goal.source.producer}.allowed_hosts",
    )


def _can_be_believed(entry: Entry, reply: Reply) -> bool:
    """Some producers answer 404 to every read, so a first 404 counts only from one known to do better."""
    return entry.was_readable or (
        reply.status in GONE and reply.json().get("cause") == "SUBSCRIPTION_NOT_FOUND"
    )


def _unreadable(job: Job, entry: Entry, reread: bool = False) -> Entry:
    if entry.readable is None:
        job.log.info("the producer cannot read subscriptions back; set `silence` to notice a loss")
    return entry.but(readable=False, reread=reread, check_error=None)


def _read(job: Job, entry: Entry, reply: Reply, resource: Resource) -> Entry:
    if not reply.ok:
        if entry.readable or isinstance(reply.failure(), Transient):
            raise reply.failure()
        never = reply.status in NOT_SUPPORTED or (job.subscribing.patches and reply.status == 400)
        return _unreadable(job, entry, reread=not never)
    entry = entry.but(readable=True, reread=False, check_error=None)
    job.context.store.evidence.read_at[entry.slot] = time.time()
    if reply.moved:
        entry = job.at_home(
            entry.but(resource=replace(resource, url=reply.url).seal(job.context.tokens)), reply.url
        )
    grant = job.grant(reply)
    if entry.provisional:
        return transitions.granted(entry, job.goal, grant, time.time())
    # Reading an AMF's subscription extends it a little. That is not worth a record in the state topic.
    extended = job.subscribing.patches and entry.renew_at and (grant.expiry or 0) >= (entry.expiry or 0)
    return (
        entry
        if grant.expiry is None or extended
        else transitions.expiring(entry, job.goal, grant.expiry, time.time())
    )


async def lose(job: Job, entry: Entry) -> None:
    (job.log.info if job.goal.most_reports else job.log.warning)(
        "the producer no longer has this subscription"
    )
    await job.save(transitions.lost(entry.but(cause=Cause.NOT_FOUND), job.goal, time.time(), surely=True))
