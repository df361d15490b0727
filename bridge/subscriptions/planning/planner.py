"""Compares what is wanted with what exists, and names the next step. It has no I/O and no clock."""

from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from bridge.subscriptions.planning.state import Entry, Phase
from bridge.subscriptions.planning.wanted import Wanted


class Action(StrEnum):
    CREATE = "create"
    RECREATE = "recreate"  # the old one is probably gone
    REPLACE = "replace"
    RENEW = "renew"
    CHECK = "check"
    FINISH = "finish"
    ADOPT = "adopt"  # an implicit subscription: only the state changes
    RETIRE = "retire"
    REWRITE = "rewrite"  # write the entry again as it is, so that compaction keeps it
    SWEEP = "sweep"  # delete what was retired or replaced


class Step(NamedTuple):
    action: Action
    reason: str = ""


@dataclass(frozen=True)
class Facts:
    """What the leader knows beyond the state topic."""

    revision: float = 0  # of its configuration
    loaded_at: float = 0  # when it read that
    leading_since: float = 0
    check_at: float = 0  # when this subscription is next to be read
    heard_at: float = 0
    undecided: bool = False  # the NRF may yet list this slot's producer
    departed: bool = False  # the NRF has stopped listing it
    displaced: bool = False  # the entry is not the last record for its key


def plan(wanted: Wanted | None, entry: Entry, facts: Facts, now: float) -> Step | None:
    if facts.displaced:
        return Step(Action.REWRITE)
    step = _unwanted(entry, facts) if wanted is None else _wanted(wanted, entry, facts, now)
    if step is None and any(leftover.retry_at <= now for leftover in entry.leftovers):
        return Step(Action.SWEEP)
    return step


def _unwanted(entry: Entry, facts: Facts) -> Step | None:
    if entry.phase is Phase.DELETED or facts.undecided:
        return None
    if facts.departed:
        return Step(Action.RETIRE, "the NRF no longer lists its producer")
    return Step(Action.RETIRE, "it is no longer configured") if facts.revision >= entry.revision else None


def overruled(wanted: Wanted, entry: Entry, facts: Facts) -> str | None:
    """Why this leader must leave the entry alone, if it must."""
    if entry.phase is Phase.DELETED and facts.loaded_at < entry.withdrawn_at:
        return "removed by `sbi-bridge unsubscribe`; restart or reload to subscribe again"
    if wanted.asked != entry.asked and facts.revision < entry.revision:
        return "a replica with a newer configuration file decided otherwise; touch this one to overrule it"
    return None


def _wanted(wanted: Wanted, entry: Entry, facts: Facts, now: float) -> Step | None:
    if overruled(wanted, entry, facts):
        return None
    if wanted.request is None:
        return None if entry.phase is Phase.IMPLICIT and entry.asked == wanted.asked else Step(Action.ADOPT)
    if entry.phase is Phase.FINISHED and (wanted.site, wanted.digest) == (entry.site, entry.digest):
        return None
    if wanted.ends_by(now):
        return Step(Action.FINISH, "its end date has come")
    active = entry.phase is Phase.ACTIVE
    step = _change(wanted, entry, facts, now) if active else Step(Action.CREATE, "it does not exist")
    backing_off = wanted.asked == entry.asked and now < entry.retry_at
    if step and (step.action is Action.FINISH or not backing_off):
        return step
    if active and entry.resource and entry.readable is not False and now >= facts.check_at:
        return Step(Action.CHECK)
    return None


def _change(wanted: Wanted, entry: Entry, facts: Facts, now: float) -> Step | None:
    if wanted.site != entry.site:
        return Step(Action.CREATE, "its producer or its UEs changed")
    reported = wanted.bounded and wanted.digest == entry.digest and facts.heard_at >= entry.confirmed_at
    loss = _loss(wanted, entry, facts, now)
    if reported and (wanted.one_time or loss):
        return Step(Action.FINISH, "it has reported")
    if loss:
        return Step(Action.RECREATE, loss)
    if (wanted.digest, wanted.address) != (entry.digest, entry.address):
        return Step(Action.REPLACE if entry.resource else Action.CREATE, "its configuration changed")
    if entry.renew_at is not None and now >= entry.renew_at:
        return Step(Action.RENEW if entry.resource else Action.CREATE, "it expires soon")
    return None


def _loss(wanted: Wanted, entry: Entry, facts: Facts, now: float) -> str | None:
    if entry.expiry is not None and now >= entry.expiry:
        return "it expired"
    if found := wanted.found:
        restarted = None not in (found.started, entry.started) and found.started != entry.started
        if restarted or not set(found.ids) <= set(entry.instances):
            return "its producer restarted"
    quiet_since = max(facts.heard_at, entry.confirmed_at, facts.leading_since)
    if wanted.silence and not wanted.bounded and now - quiet_since >= wanted.silence:
        return f"it was silent for {wanted.silence:g} s"
    return None
