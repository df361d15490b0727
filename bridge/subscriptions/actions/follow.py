"""Follows a subscription to other AMFs, as its UEs move there (TS 29.518 §5.3.2.4.1). It makes no request."""

import time
from dataclasses import replace

from bridge.net.peer import NotAllowed
from bridge.services.api import Signal
from bridge.services.terms import Scope
from bridge.subscriptions.actions.job import Job
from bridge.subscriptions.planning import transitions
from bridge.subscriptions.planning.evidence import MAX_SIGNALS
from bridge.subscriptions.planning.state import Cause, Entry, Part, Phase, Resource


def followed(job: Job, entry: Entry, signals: list[str]) -> Entry:
    for signal in signals:
        kind, _, sealed = signal.partition(" ")
        if kind != Signal.LAST_REPORT:
            entry = entry.but(handled_signals=(*entry.handled_signals, signal)[-2 * MAX_SIGNALS :])
        if kind in (Signal.MOVED, Signal.BRANCHED):
            url = (job.context.tokens.open("signal", sealed) or [""])[0]
            entry = _follow(job, entry, url, whole=kind == Signal.MOVED or job.goal.source.scope is Scope.UE)
    return entry


def _follow(job: Job, entry: Entry, url: str, whole: bool) -> Entry:
    """The subscription is now at `url`, either whole or for some of its UEs."""
    tokens, source = job.context.tokens, job.source(entry.generation, entry.instance)
    known = job.resource(entry) or job.resource_at("", job.notif_uri(source), source)
    if sibling := job.sibling_with(url):
        known = replace(known, root=sibling.root, instance=sibling.ids[0])
    try:
        there = replace(known, url=str(job.peer(known).allow(url)), location=None)
    except NotAllowed as why:
        entry = entry.but(remark=f"it went to another producer, where it cannot be renewed: {why}")
        return _moved(job, entry, None) if whole else entry
    if sibling and sibling.root != source.root and source.scope is not Scope.UE:
        # That AMF has a subscription of its own for all these UEs, so this one would double their events.
        entry = transitions.discarding(entry, there.seal(tokens))
        lost = entry.but(cause=Cause.NOT_FOUND)
        return transitions.lost(lost, job.goal, time.time(), surely=True) if whole else entry
    if not whole:
        return _branched(job, entry, there)
    if sibling and source.roams:
        entry = transitions.placed(entry, job.goal.at(sibling))
    return _moved(job, job.at_home(entry, there.url), there.seal(tokens))


def _moved(job: Job, entry: Entry, resource: str | None) -> Entry:
    if entry.phase is Phase.PENDING:  # its old AMF's 404 came first, and its expiry was forgotten then
        entry = entry.but(phase=Phase.ACTIVE, renew_at=None if job.goal.most_reports else time.time())
    return transitions.settled(entry, job.goal, listed=False).but(resource=resource, check_error=None)


def _branched(job: Job, entry: Entry, there: Resource) -> Entry:
    tokens, root = job.context.tokens, job.root_of(there.url)
    parts = [(part, old) for part in entry.parts if (old := Resource.open(tokens, part.resource))]
    own = job.resource(entry)
    if there.url in [old.url for _, old in parts] or (own and own.url == there.url):
        return entry
    covering = [old for part, old in parts if part.posted] + ([own] if own else [])
    if any(job.root_of(old.url) == root for old in covering):
        return transitions.discarding(entry, there.seal(tokens))  # we have one there for the whole group
    part = Part(
        resource=there.seal(tokens), generation=entry.generation, digest=entry.digest, renew_at=entry.renew_at
    )
    return entry.but(parts=(*entry.parts, part)[-MAX_SIGNALS:])
