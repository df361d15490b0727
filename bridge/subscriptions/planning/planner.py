"""Compares a goal with what exists, and names the next step."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from bridge.services.api import Signal
from bridge.subscriptions.planning.goal import Goal
from bridge.subscriptions.planning.state import Cause, Entry, Heard, Phase

# Where nothing but events can show that a subscription lives, it is doubted after this long without any.
LONG_SILENCE = 600.0


class Action(StrEnum):
    # These make requests.
    CREATE = "create"  # the first one, or a successor to one that may still deliver
    REPLACE = "replace"
    RENEW = "renew"
    CHECK = "check"
    SWEEP = "sweep"  # delete what was retired or succeeded
    # These only change the entry.
    CONFIRM = "confirm"  # a POST went unanswered, and a notification has proved that it worked
    LOSE = "lose"
    DISOWN = "disown"  # like LOSE, but its URL is now another subscription's
    FOLLOW = "follow"  # a notification said that it has moved, or has spread, to another producer
    SETTLE = "settle"  # the producer holds what is configured, whatever failed meanwhile
    FINISH = "finish"
    ADOPT = "adopt"  # an implicit subscription
    RETIRE = "retire"
    FORGET = "forget"  # like RETIRE, but because of the NRF, so that any leader may undo it
    REWRITE = "rewrite"  # write the entry again as it is, so that compaction keeps it


REQUESTING = (Action.CREATE, Action.REPLACE, Action.RENEW, Action.CHECK, Action.SWEEP)


class Step(NamedTuple):
    action: Action
    reason: str = ""
    seamless: bool = False  # of a successor: its predecessor has made the immediate reports
    cause: Cause | None = None  # for the feed topic


class Listed(StrEnum):
    """What the NRF says of a discovered producer."""

    YES = "yes"  # also for a producer that is not discovered
    UNDECIDED = "undecided"  # the NRF is away, or has not left it out for long
    NO = "no"
    ELSEWHERE = "elsewhere"  # it is listed at another address, where a subscription is active


@dataclass(frozen=True)
class Observed:
    """What the leader knows of a slot beyond its entry."""

    revision: float = 0  # the time of its configuration file
    loaded_at: float = 0  # when it read that
    leading_since: float = 0
    check_at: float = 0  # when the subscription is next to be read
    heard: Heard = field(default_factory=lambda: Heard(at=0))
    listed: Listed = Listed.YES
    url_reused: bool = False  # the producer has given the subscription's URL to a later one of ours
    displaced: bool = False  # the entry is not the last record for its key


def plan(goal: Goal | None, entry: Entry, seen: Observed, now: float) -> Step | None:
    if seen.displaced:
        return Step(Action.REWRITE)
    step = _without_goal(entry, seen, now) if goal is None else _towards(goal, entry, seen, now)
    if step is None and any(leftover.retry_at <= now for leftover in entry.leftovers):
        return Step(Action.SWEEP)
    return step


def overruled(goal: Goal, entry: Entry, seen: Observed) -> str | None:
    """Why this leader must leave the entry alone, if it must."""
    if entry.phase is Phase.DELETED and seen.loaded_at < entry.withdrawn_at:
        return "removed by `sbi-bridge unsubscribe`; restart or reload to subscribe again"
    if goal.terms.key != entry.asked and seen.revision < entry.revision:
        return "a replica with a newer configuration file decided otherwise; touch this one to overrule it"
    return None


def _without_goal(entry: Entry, seen: Observed, now: float) -> Step | None:
    if entry.phase is Phase.DELETED or seen.listed is Listed.UNDECIDED:
        return None
    if seen.listed is Listed.YES:
        return (
            Step(Action.RETIRE, "it is no longer configured", cause=Cause.REMOVED)
            if seen.revision >= entry.revision
            else None
        )
    if (
        entry.phase is Phase.ACTIVE
        and seen.listed is Listed.NO
        and _quiet_for(entry, seen, now) < LONG_SILENCE
    ):
        return None
    return Step(Action.FORGET, "the NRF no longer lists its producer", cause=Cause.UNLISTED)


def _towards(goal: Goal, entry: Entry, seen: Observed, now: float) -> Step | None:
    if overruled(goal, entry, seen):
        return None
    if goal.request is None:
        return (
            None
            if entry.phase is Phase.IMPLICIT and entry.asked == goal.terms.key
            else Step(Action.ADOPT, cause=Cause.RECONFIGURED)
        )
    if seen.heard.generation > entry.generation:
        return Step(Action.CONFIRM)
    if reason := _reason_to_forget(goal, entry, seen, now):
        return Step(Action.FORGET, reason, cause=Cause.UNLISTED)
    unchanged = (goal.terms.site, goal.terms.digest) == (entry.site, entry.digest)
    if entry.phase is Phase.FINISHED and unchanged:
        return None
    if goal.ends_by(now):
        return Step(Action.FINISH, "its end date has come", cause=Cause.FINISHED)
    if unchanged and _has_reported(goal, entry, seen) and _has_ended(goal, entry, seen, now):
        return Step(Action.FINISH, "it has made all its reports", cause=Cause.FINISHED)
    backing_off = goal.terms.key == entry.asked and now < entry.retry_at
    if entry.phase is not Phase.ACTIVE:
        return None if backing_off else Step(Action.CREATE, "it does not exist")
    return _loss(goal, entry, seen, now) or _upkeep(goal, entry, seen, now, backing_off)


def _has_reported(goal: Goal, entry: Entry, seen: Observed) -> bool:
    if goal.most_reports is None:
        return False
    if Signal.LAST_REPORT in unheeded(entry, seen):
        return True
    if entry.offered is None:  # 0.1.0 made it, and did not count
        return seen.heard.at >= entry.confirmed_at
    return seen.heard.generation == entry.generation and sum(seen.heard.reports.values()) >= goal.most_reports


def _has_ended(goal: Goal, entry: Entry, seen: Observed, now: float) -> bool:
    """A producer may count reports for each UE, so reaching the number is not yet the end."""
    if entry.phase is not Phase.ACTIVE:
        return entry.phase is Phase.PENDING
    quiet = _quiet_for(entry, seen, now) >= goal.check_every or now >= (entry.renew_at or now + 1)
    return goal.most_reports == 1 or (quiet and not entry.readable)


def _reason_to_forget(goal: Goal, entry: Entry, seen: Observed, now: float) -> str | None:
    """An NRF may stop listing a producer that still works, so that alone ends no subscription."""
    if seen.listed is Listed.ELSEWHERE:
        return "the NRF lists its producer at another address"
    if seen.listed is not Listed.NO:
        return None
    if entry.query not in ("", goal.query):
        return "`discover` no longer selects its producer"
    confirmed = entry.readable and not entry.check_error
    patience = goal.forget_after if entry.readable else max(goal.forget_after, goal.silence or LONG_SILENCE)
    if entry.phase is Phase.ACTIVE and (confirmed or _quiet_for(entry, seen, now) < patience):
        return None
    return None if now < entry.retry_at and not entry.trouble else "the NRF no longer lists its producer"


def _loss(goal: Goal, entry: Entry, seen: Observed, now: float) -> Step | None:
    if entry.expiry is not None and now >= entry.expiry:
        return Step(Action.LOSE, "it expired", cause=Cause.EXPIRED)
    if (found := goal.found) and goal.terms.site == entry.site:
        restarted = None not in (found.started, entry.started) and found.started != entry.started
        if restarted or not set(found.ids) <= set(entry.instances):
            return Step(Action.LOSE, "its producer restarted", cause=Cause.RESTARTED)
    if seen.url_reused and not entry.readable and now - entry.suspected_at >= LONG_SILENCE:
        return Step(Action.DISOWN, "its producer restarted", cause=Cause.RESTARTED)
    signals = unheeded(entry, seen)
    if Signal.TERMINATED in signals:
        return Step(Action.LOSE, "its producer ended it", cause=Cause.TERMINATED)
    if any(signal != Signal.LAST_REPORT for signal in signals):
        return Step(Action.FOLLOW, "it continues at another producer")
    return None


def _upkeep(goal: Goal, entry: Entry, seen: Observed, now: float, backing_off: bool) -> Step | None:
    change = _change(goal, entry, seen, now)
    if change and not backing_off:
        return change
    if entry.renew_at is not None and now >= entry.renew_at:
        return Step(Action.RENEW, "it expires soon")
    requeried = seen.listed is Listed.YES and entry.query != goal.query
    if not change and (entry.error or entry.asked != goal.terms.key or requeried):
        return Step(Action.SETTLE)
    if entry.resource and (entry.readable is not False or entry.reread) and now >= seen.check_at:
        return Step(Action.CHECK)
    return None


def _change(goal: Goal, entry: Entry, seen: Observed, now: float) -> Step | None:
    terms = goal.terms
    if terms.site != entry.site:
        return Step(Action.CREATE, "its producer or its UEs changed")
    silence = goal.silence if goal.most_reports is None else None
    if entry.provisional:
        silence = min(silence or LONG_SILENCE, LONG_SILENCE)
    if silence and _quiet_for(entry, seen, now) >= silence:
        return Step(Action.CREATE, f"it was silent for {silence:g} s", cause=Cause.SILENT)
    # This may concern one UE or one event alone, so the old one stays until its successor is there.
    stopped = (
        Signal.LAST_REPORT in unheeded(entry, seen)
        and goal.most_reports is None
        and not goal.ends_by(entry.expiry or now)
    )
    if stopped and now - entry.suspected_at >= LONG_SILENCE:
        same = terms.digest == entry.digest
        return Step(Action.CREATE, "its producer sent a last report", seamless=same, cause=Cause.TERMINATED)
    unread = entry.provisional and not entry.unanswered and (entry.readable is False or not entry.resource)
    if (
        unread
        and terms.digest == entry.digest
        and terms.immediate
        and goal.most_reports is None
        and not entry.seamless
    ):
        return Step(Action.CREATE, "the answer was too large to learn its expiry from", seamless=True)
    if terms.digest != entry.digest:
        offered = int(entry.features or "0", 16) if entry.offered is None else entry.offered
        if (terms.offered or 0) & ~offered:
            return Step(
                Action.CREATE, "it needs more features, which only a POST negotiates"
            )  # TS 29.500 §6.6.2
        if terms.immediate not in ("", entry.immediate):
            return Step(Action.CREATE, "it asks for other immediate reports")
    if (terms.digest, terms.address) != (entry.digest, entry.address) or entry.unsure:
        return Step(Action.REPLACE if entry.resource else Action.CREATE, "its configuration changed")
    return None


def unheeded(entry: Entry, seen: Observed) -> list[str]:
    current = seen.heard.generation == entry.generation
    return [signal for signal in seen.heard.signals if current and signal not in entry.heeded]


def _quiet_for(entry: Entry, seen: Observed, now: float) -> float:
    return now - max(seen.heard.at, entry.confirmed_at, seen.leading_since)
