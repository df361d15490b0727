"""Follows a subscription to other AMFs, as its UEs move there (TS 29.518 §5.3.2.4.1). It makes no request."""

from dataclasses import replace

from bridge.net.peer import NotAllowed
from bridge.services.api import Signal
from bridge.subscriptions.actions.job import Job
from bridge.subscriptions.planning.evidence import MAX_SIGNALS
from bridge.subscriptions.planning.state import Entry


def followed(job: Job, entry: Entry, signals: list[str]) -> Entry:
    tokens, source = job.context.tokens, job.source(entry.generation, entry.instance)
    known = job.resource(entry) or job.resource_at("", job.notif_uri(source), source)
    for signal in signals:
        kind, _, sealed = signal.partition(" ")
        if kind == Signal.LAST_REPORT:
            continue
        entry = entry.but(handled_signals=(*entry.handled_signals, signal)[-2 * MAX_SIGNALS :])
        try:
            url = job.peer(source).allow((tokens.open("signal", sealed) or [""])[0])
        except NotAllowed as why:
            entry = entry.but(remark=f"it went to another producer, where it cannot be renewed: {why}")
            there = None
        else:
            there = replace(known, url=str(url)).seal(tokens)
        if kind == Signal.MOVED:
            entry = entry.but(resource=there)
        elif kind == Signal.BRANCHED and there:
            entry = entry.but(branches=(*entry.branches, there)[-MAX_SIGNALS:])
    return entry
