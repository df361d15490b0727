"""Compares a goal with its entry in the state topic, and names the next step.

A *goal* is what the configuration asks for. An *entry* is what the producer is known to hold. A *successor*
is a new subscription that is made while the old one may still deliver.
"""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from bridge.config.request import event_features
from bridge.services import APIS
from bridge.services.api import Signal
from bridge.subscriptions.planning.goal import END_TOLERANCE, Goal
from bridge.subscriptions.planning.state import Cause, Deliveries, Entry, Phase

# Where nothing but events can show that a subscription lives, it is doubted after this long without any.
LONG_SILENCE = 600.0
_FLOWING = 90.0  # events count as flowing for this long after the last, beyond two reporting periods
_EMPTIED_AFTER = 5.0  # a muted predecessor has sent all that it held once it has been quiet for this long
_LONGEST_EMPTYING = 3600.0
_UNMUTING_TIME = 30.0  # the same for one that was unmuted, whose held reports cannot be told from new ones


class Action(StrEnum):
    # These make requests.
    CREATE = "create"  # the first one, or a successor to one that may still deliver
    REPLACE = "replace"
    RENEW = "renew"
    CHECK = "check"
    TEND = "tend"  # extend or replace a group's part at another AMF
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


REQUESTING = (Action.CREATE, Action.REPLACE, Action.RENEW, Action.CHECK, Action.TEND, Action.SWEEP)


class Step(NamedTuple):
    action: Action
    reason: str = ""
    seamless: bool = False  # of a successor: its predecessor has made the immediate reports
    cause: Cause | None = None  # for the feed topic


class NrfListing(StrEnum):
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
    read_at: float = 0  # when the subscription was last read back
    check_at: float = 0  # when it is next to be
    deliveries: Deliveries = field(default_factory=lambda: Deliveries(at=0))  # of events, to any replica
    listed: NrfListing = NrfListing.YES
    url_reused: bool = False  # the producer has given the subscription's URL to a later one of ours
    displaced: bool = False  # the entry is not the last record for its key


def plan(goal: Goal | None, entry: Entry, observed: Observed, now: float) -> Step | None:
    """The next step for one slot, or None if there is nothing to do. No goal means that it is not wanted."""
    if observed.displaced:
        return Step(Action.REWRITE)
    step = _without_goal(entry, observed, now) if goal is None else _towards(goal, entry, observed, now)
    # A read-back may wait long for its turn, so the two steps below go before it.
    if step and step.action is not Action.CHECK:
        return step
    if goal and not overruled(goal, entry, observed) and any(part.tend_at <= now for part in entry.parts):
        return Step(Action.TEND)
    sweeping = any(leftover.retry_at <= now for leftover in entry.leftovers)
    return Step(Action.SWEEP) if sweeping and now >= _emptied_at(entry, observed) else step


def next_look(goal: Goal | None, entry: Entry, observed: Observed, now: float) -> float:
    """The next time at which `plan` could give another step, unless something changes before."""
    quiet_since = now - _quiet_for(entry, observed, now)
    times = [entry.retry_at, entry.renew_at, entry.expiry, observed.check_at, _emptied_at(entry, observed)]
    times += [
        entry.suspected_at + LONG_SILENCE,
        entry.unmuted_at + _UNMUTING_TIME,
        quiet_since + LONG_SILENCE,
    ]
    times += [leftover.retry_at for leftover in entry.leftovers] + [part.tend_at for part in entry.parts]
    if goal:
        times += [goal.ends and goal.ends - END_TOLERANCE, goal.silence and quiet_since + goal.silence]
        times += [goal.most_reports and quiet_since + goal.check_every]
        if observed.listed is not NrfListing.YES:
            times += [quiet_since + goal.forget_after, observed.read_at + goal.forget_after]
    return min([now + LONG_SILENCE, *(time for time in times if time and time > now)])


def _emptied_at(entry: Entry, observed: Observed) -> float:
    """When its muted predecessors may be deleted, if nothing more comes from them."""
    if all(generation == entry.generation for generation in entry.emptying):
        return 0
    heard = observed.deliveries
    last = heard.at if heard.generation < entry.generation else heard.earlier_at
    return min(max(last, entry.confirmed_at) + _EMPTIED_AFTER, entry.confirmed_at + _LONGEST_EMPTYING)


def overruled(goal: Goal, entry: Entry, observed: Observed) -> str | None:
    """Why this leader must leave the entry alone, if it must."""
    if entry.phase is Phase.DELETED and observed.loaded_at < entry.withdrawn_at:
        return (
            "removed by `sbi-bridge unsubscribe`, which `helm uninstall` also runs; "
            "restart or reload to subscribe again, as with `kubectl rollout restart`"
        )
    if goal.terms.key != entry.asked and observed.revision < entry.revision:
        return "a replica with a newer configuration file decided otherwise; touch this one to overrule it"
    return None


def as_shown(goal: Goal, entry: Entry, deliveries: Deliveries, now: float) -> Entry:
    """The entry for an operator: without the complaints that its events disprove."""
    flowing = (
        deliveries.generation == entry.generation
        and deliveries.at > entry.check_failed_at
        and now - deliveries.at < _FLOWING + 2 * goal.period
    )
    if entry.check_error and flowing:
        remark = f"its events arrive, but it cannot be read back: {entry.check_error}"
        entry = entry.but(check_error=None, remark=entry.remark or remark)
    # Earlier releases stored an event as not granted even if its feature was never asked for.
    own = event_features(APIS[goal.source.service], goal.request or {}) if entry.ungranted else {}
    return entry.but(ungranted=tuple(n for n in entry.ungranted if own.get(n) == goal.features_needed.get(n)))


def _without_goal(entry: Entry, observed: Observed, now: float) -> Step | None:
    if entry.phase is Phase.DELETED or observed.listed is NrfListing.UNDECIDED:
        return None
    if observed.listed is NrfListing.YES:
        return (
            Step(Action.RETIRE, "it is no longer configured", cause=Cause.REMOVED)
            if observed.revision >= entry.revision
            else None
        )
    if (
        entry.phase is Phase.ACTIVE
        and observed.listed is NrfListing.NO
        and _quiet_for(entry, observed, now) < LONG_SILENCE
    ):
        return None
    return Step(Action.FORGET, "the NRF no longer lists its producer", cause=Cause.UNLISTED)


def _towards(goal: Goal, entry: Entry, observed: Observed, now: float) -> Step | None:
    if overruled(goal, entry, observed):
        return None
    if goal.request is None:
        return (
            None
            if entry.phase is Phase.IMPLICIT and entry.asked == goal.terms.key
            else Step(Action.ADOPT, cause=Cause.RECONFIGURED)
        )
    if observed.deliveries.generation > entry.generation:
        return Step(Action.CONFIRM)
    if reason := _reason_to_forget(goal, entry, observed, now):
        return Step(Action.FORGET, reason, cause=Cause.UNLISTED)
    unchanged = (goal.terms.site, goal.terms.digest) == (entry.site, entry.digest)
    if entry.phase is Phase.FINISHED and unchanged:
        return None
    if goal.ends_by(now):
        return Step(Action.FINISH, "its end date has come", cause=Cause.FINISHED)
    if unchanged and _has_reported(goal, entry, observed) and _has_ended(goal, entry, observed, now):
        return Step(Action.FINISH, "it has made all its reports", cause=Cause.FINISHED)
    backing_off = goal.terms.key == entry.asked and now < entry.retry_at
    if entry.phase is Phase.PENDING and any(s.startswith(Signal.MOVED) for s in new_signals(entry, observed)):
        return Step(Action.FOLLOW, "it was not lost, but has moved to another producer")
    if entry.phase is not Phase.ACTIVE:
        return None if backing_off else Step(Action.CREATE, "it does not exist")
    return _loss(goal, entry, observed, now) or _upkeep(goal, entry, observed, now, backing_off)


def _has_reported(goal: Goal, entry: Entry, observed: Observed) -> bool:
    """Whether a subscription for a limited number of reports has made them all."""
    if goal.most_reports is None:
        return False
    if Signal.LAST_REPORT in new_signals(entry, observed):
        return True
    if entry.offered is None:  # 0.1.0 made it, and did not count
        return observed.deliveries.at >= entry.confirmed_at
    return (
        observed.deliveries.generation == entry.generation
        and sum(observed.deliveries.reports.values()) >= goal.most_reports
    )


def _has_ended(goal: Goal, entry: Entry, observed: Observed, now: float) -> bool:
    """Whether no more reports will come. A producer may count them for each UE, and so send more in all."""
    if entry.phase is not Phase.ACTIVE:
        return entry.phase is Phase.PENDING
    quiet = _quiet_for(entry, observed, now) >= goal.check_every or now >= (entry.renew_at or now + 1)
    return goal.most_reports == 1 or (quiet and not entry.readable)


def _reason_to_forget(goal: Goal, entry: Entry, observed: Observed, now: float) -> str | None:
    """An NRF may stop listing a producer that still works, so that alone ends no subscription."""
    if observed.listed is NrfListing.ELSEWHERE:
        return "the NRF lists its producer at another address"
    if observed.listed is not NrfListing.NO:
        return None
    if entry.query not in ("", goal.query):
        return "`discover` no longer selects its producer"
    confirmed = entry.readable and (not entry.check_error or now - observed.read_at < goal.forget_after)
    time_limit = goal.forget_after if entry.readable else max(goal.forget_after, goal.silence or LONG_SILENCE)
    if entry.phase is Phase.ACTIVE and (confirmed or _quiet_for(entry, observed, now) < time_limit):
        return None
    return None if now < entry.retry_at and not entry.trouble else "the NRF no longer lists its producer"


def _loss(goal: Goal, entry: Entry, observed: Observed, now: float) -> Step | None:
    """The step to take if an active subscription is known to have ended or moved."""
    if entry.expiry is not None and now >= entry.expiry:
        return Step(Action.LOSE, "it expired", cause=Cause.EXPIRED)
    if (found := goal.found) and goal.terms.site == entry.site:
        restarted = None not in (found.started, entry.started) and found.started != entry.started
        if restarted or not set(found.ids) <= set(entry.instances):
            return Step(Action.LOSE, "its producer restarted", cause=Cause.RESTARTED)
    if observed.url_reused and not entry.readable and now - entry.suspected_at >= LONG_SILENCE:
        return Step(Action.DISOWN, "its producer restarted", cause=Cause.RESTARTED)
    signals = new_signals(entry, observed)
    if Signal.TERMINATED in signals:
        return Step(Action.LOSE, "its producer ended it", cause=Cause.TERMINATED)
    if any(signal != Signal.LAST_REPORT for signal in signals):
        return Step(Action.FOLLOW, "it continues at another producer")
    return None


def _upkeep(goal: Goal, entry: Entry, observed: Observed, now: float, backing_off: bool) -> Step | None:
    """The step for an active subscription: a change comes first, then renewal, then reading it back."""
    change = _change(goal, entry, observed, now)
    # A successor would cut off what an unmuted subscription is still sending.
    patient = now < entry.unmuted_at + _UNMUTING_TIME
    if change and not (backing_off or (patient and change.action is Action.CREATE)):
        return change
    if entry.renew_at is not None and now >= entry.renew_at:
        return Step(Action.RENEW, "it expires soon")
    requeried = observed.listed is NrfListing.YES and entry.query != goal.query
    if not change and (entry.error or entry.waiting or entry.asked != goal.terms.key or requeried):
        return Step(Action.SETTLE)
    if entry.resource and (entry.readable is not False or entry.reread) and now >= observed.check_at:
        return Step(Action.CHECK)
    return None


def _change(goal: Goal, entry: Entry, observed: Observed, now: float) -> Step | None:
    """The step that replaces an active subscription, if it must be replaced."""
    terms = goal.terms
    if terms.site != entry.site:
        return Step(Action.CREATE, "its producer or its UEs changed")
    silence = goal.silence if goal.most_reports is None else None
    if entry.provisional:
        silence = min(silence or LONG_SILENCE, LONG_SILENCE)
    if silence and _quiet_for(entry, observed, now) >= silence:
        return Step(Action.CREATE, f"it was silent for {silence:g} s", cause=Cause.SILENT)
    # A last report may concern only one UE or event, so the old subscription stays until it has a successor.
    stopped = (
        Signal.LAST_REPORT in new_signals(entry, observed)
        and goal.most_reports is None
        and not goal.ends_by(entry.expiry or now)
    )
    if stopped and now - entry.suspected_at >= LONG_SILENCE:
        same = terms.digest == entry.digest
        return Step(Action.CREATE, "its producer sent a last report", seamless=same, cause=Cause.TERMINATED)
    if _expiry_was_cut_off(goal, entry):
        return Step(Action.CREATE, "the answer was too large to learn its expiry from", seamless=True)
    if terms.digest != entry.digest:
        offered = int(entry.features or "0", 16) if entry.offered is None else entry.offered
        if (terms.offered or 0) & ~offered:  # TS 29.500 §6.6.2
            return Step(Action.CREATE, "it needs more features, which only a POST negotiates")
        if terms.immediate not in ("", entry.immediate):
            return Step(Action.CREATE, "it asks for other immediate reports")
    if (terms.digest, terms.address) != (entry.digest, entry.address) or entry.unsure:
        return Step(Action.REPLACE if entry.resource else Action.CREATE, "its configuration changed")
    return None


def _expiry_was_cut_off(goal: Goal, entry: Entry) -> bool:
    """Immediate reports made the answer too large to read, and no read-back can show its expiry.

    A successor that asks for no immediate reports gets a small answer.
    """
    unreadable = entry.readable is False or not entry.resource
    asked_for_reports = bool(goal.terms.immediate) and not entry.seamless
    unchanged = goal.terms.digest == entry.digest and goal.most_reports is None
    return entry.provisional and not entry.unanswered and unreadable and asked_for_reports and unchanged


def new_signals(entry: Entry, observed: Observed) -> list[str]:
    """The signals in the current subscription's reports that have not been acted on."""
    current = observed.deliveries.generation == entry.generation
    return [
        signal for signal in observed.deliveries.signals if current and signal not in entry.handled_signals
    ]


def _quiet_for(entry: Entry, observed: Observed, now: float) -> float:
    return now - max(observed.deliveries.at, entry.confirmed_at, observed.leading_since)
