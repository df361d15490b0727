"""The state machine, as tables. Time is a number."""

from dataclasses import fields, replace

import pytest

from bridge.errors import Permanent, Transient
from bridge.events.source import Source
from bridge.nrf.profiles import Instance
from bridge.replicas.evidence import Deliveries
from bridge.subscriptions.life import machine
from bridge.subscriptions.life.case import Case, NrfListing
from bridge.subscriptions.life.effects import (
    Delete,
    Deleted,
    Failed,
    Grant,
    Granted,
    Missing,
    Post,
    Put,
    Read,
    Renew,
    Urgency,
)
from bridge.subscriptions.life.shown import shown
from bridge.subscriptions.life.states import (
    Active,
    Attempt,
    Entry,
    Failure,
    Finished,
    Held,
    Implicit,
    Knowledge,
    Lease,
    Leftover,
    Listed,
    Live,
    Order,
    Paused,
    Pending,
    Place,
    Posted,
    Reads,
    Removed,
    Resource,
    Retry,
    Terms,
    Unknown,
)
from bridge.subscriptions.wanted.goal import Goal

NOW = 1000.0
REQUEST = {"eventSubs": [{"event": "PDU_SES_EST"}, {"event": "PLMN_CH"}], "supportedFeatures": "4"}
GOAL = Goal(Source("s", "p", "smf"), REQUEST, Terms(site="a", digest="b", address="c", offered=4))
RESOURCE = Resource("http://smf/1", "http://bridge/1", Place("p", "http://smf"))
HELD = Held(GOAL.terms, RESOURCE, 900, Listed("i", ("i",), 1), read_due=NOW + 1)
ACTIVE = Entry("s", "p", Active(HELD), Order(GOAL.terms.key, 5), generation=7, attempted=7)
BLANK, UNASKED = {"state": Pending(), "order": Order(), "generation": 0}, {"order": Order(revision=5)}
UNREAD = {"unread": Failure("x", 950)}


def case_with(wanted=(), entry=(), **facts):
    """`wanted` and `entry` say how they differ from GOAL with its terms, and from ACTIVE with HELD."""
    goal = None
    if wanted is not None:
        wanted = dict(wanted)
        terms = {name: wanted.pop(name) for name in list(wanted) if name in Terms._fields}
        goal = replace(GOAL, terms=GOAL.terms._replace(**terms), **wanted)
    entry = dict(entry)
    held = {field.name: entry.pop(field.name) for field in fields(Held) if field.name in entry}
    state = Active(replace(HELD, **held), entry.pop("retry", Retry()))
    facts = {"revision": 5, "loaded_at": 100, "producer": Knowledge(Reads.YES), "next_generation": 8} | facts
    return Case(replace(ACTIVE, **{"state": state} | entry), goal, NOW, NOW, **facts)


def found(*ids, started=1):
    return {"found": Instance("http://smf", ids, started)}


def lease(ends, renew_at=None):
    return {"lease": Lease(ends, 900, ends, renew_at)}


def leftover(retry_at=0):
    return {"leftovers": (Leftover(RESOURCE._replace(url="old"), retry_at=retry_at),)}


def reports(generation):
    return {"deliveries": Deliveries(901, generation, (("p", 1),))}


NO_READS = {"producer": Knowledge(Reads.NO, tried=8)}
# How the goal (None: there is none) and the entry differ, other facts, and the effect or the next state.
TABLE = {
    "a restart does nothing": ({}, {}, {}, None),
    "a new one is created": ({}, BLANK, {}, Post),
    "an unconfirmed POST is made again": ({}, {"state": Posted(attempt=Attempt(GOAL.terms, 1))}, {}, Post),
    "a changed request is replaced": ({"digest": "x"}, {}, {}, Put),
    "a rotated secret is a replacement": ({"address": "x"}, {}, {}, Put),
    "one with no URL cannot be replaced": ({"digest": "x"}, {"resource": None}, {}, Post),
    "another producer or UE is a new one": ({"site": "x"}, {}, {}, Post),
    "an unconfigured one is removed": (None, {}, {}, Removed),
    "a removed one is left": (None, {"state": Removed(0)}, {}, None),
    "a removed one comes back": ({}, {"state": Removed(0), **UNASKED}, {}, Post),
    "a UE that left is remembered for a while": (None, {"slot": "s#1", "state": Removed(NOW - 1)}, {}, None),
    "and then forgotten": (None, {"slot": "s#1", "state": Removed(NOW - 30)}, {}, type(None)),
    "but not before it is deleted": (
        None,
        {"slot": "s#1", "state": Removed(0), **leftover(NOW + 1)},
        {},
        None,
    ),
    "an older file deletes nothing": (None, {}, {"revision": 4}, None),
    "an older file replaces nothing": ({"digest": "x"}, {}, {"revision": 4}, None),
    "an older file revives nothing": ({}, {"state": Removed(0), **UNASKED}, {"revision": 4}, None),
    "an older file that agrees still renews": ({}, lease(NOW + 9, NOW), {"revision": 4}, Renew),
    "unsubscribe holds": ({}, {"state": Removed(0, withdrawn_at=200)}, {}, None),
    "until a restart": ({}, {"state": Removed(0, withdrawn_at=50)}, {}, Post),
    "renewal waits for its time": ({}, lease(NOW + 2, NOW + 1), {}, None),
    "an expired one is looked for": ({}, lease(NOW, NOW - 2), {}, Read),
    "or else made again": ({}, lease(NOW, NOW - 2), NO_READS, Pending),
    "an end date finishes it": ({"ends": NOW}, lease(NOW), {}, Finished),
    "a past end date is never created": ({"ends": NOW - 50}, BLANK, {}, Finished),
    "one report finishes ONE_TIME": ({"most_reports": 1}, {}, reports(7), Finished),
    "an earlier one's report does not": ({"most_reports": 1}, {}, reports(6), None),
    "a finished one stays finished": ({"address": "x"}, {"state": Finished(HELD)}, {}, None),
    "unless its request changes": ({"digest": "x"}, {"state": Finished(HELD)}, {}, Post),
    "it is read back when due": ({}, {"read_due": NOW}, {}, Read),
    "or when its producer has lost many": ({}, {}, {"producer": Knowledge(Reads.YES, restarted=8)}, Read),
    "a new one is read at once": ({}, {"read_due": 0}, {"producer": Knowledge()}, Read),
    "an unreadable one is never read again": ({}, {"read_due": 0}, NO_READS, None),
    "a later one there is, once": ({}, {"read_due": 0, "generation": 8}, NO_READS, Read),
    "a failure backs off": ({}, {"state": Pending(retry=Retry(NOW + 1))}, {}, None),
    "a fix does not wait": ({"digest": "x"}, {"state": Pending(retry=Retry(NOW + 1))}, {}, Post),
    "nor a refusal, after SIGHUP": (
        {},
        {"state": Pending(retry=Retry(NOW + 1, 1, "x", 5))},
        {"retry_since": 6},
        Post,
    ),
    "read-backs go on meanwhile": (
        {"digest": "x"},
        {"order": Order("a.x.c"), "retry": Retry(NOW + 1), "read_due": 0},
        {},
        Read,
    ),
    "silence makes it again": ({"silence": 100}, {}, {}, Post),
    "an event breaks the silence": ({"silence": 100}, {}, {"deliveries": Deliveries(950)}, None),
    "a new leader listens first": ({"silence": 100}, {}, {"leading_since": 950}, None),
    "the same instance is left": (found("i"), {}, {}, None),
    "a new recovery time makes it again": (found("i", started=2), {}, {}, Pending),
    "so does a new id at the address": (found("i", "j"), {}, {}, Pending),
    "stale ids in any order do not": (found("j", "i"), {"listed": Listed("i", ("i", "j", "k"))}, {}, None),
    "an NRF outage removes nothing": (None, {}, {"listed": NrfListing.UNDECIDED}, None),
    "an unlisted producer that confirms it keeps it": ({}, {}, {"listed": NrfListing.NO}, None),
    "one that does not, loses it": ({}, UNREAD, {"listed": NrfListing.NO}, Removed),
    "unless it sends events": (
        {"forget_after": 60},
        UNREAD,
        {"listed": NrfListing.NO, "deliveries": Deliveries(990)},
        None,
    ),
    "a narrower query removes it": (
        {"query": "x"},
        {"order": Order(GOAL.terms.key, 5, "q")},
        {"listed": NrfListing.NO},
        Removed,
    ),
    "so does a move to another address": ({}, {}, {"listed": NrfListing.ELSEWHERE}, Removed),
    "a notification proves an unanswered POST": (
        {},
        {"state": Posted(attempt=Attempt(GOAL.terms, 1)), "attempted": 8},
        reports(8),
        Active,
    ),
    "a new feature needs a new one": ({"digest": "x", "offered": 5}, {}, {}, Post),
    "but not if only an upgrade offers it": ({"offered": 5}, {}, {}, None),
    "a reverted change clears its refusal": (
        {},
        {"order": Order("x"), "retry": Retry(error="400")},
        {},
        Active,
    ),
    "an unanswered PUT is made again": ({}, {"unknown": Unknown.TERMS}, {}, Put),
    "an implicit one is adopted": ({"request": None}, {}, {}, Implicit),
    "and then left": ({"request": None}, {"state": Implicit()}, {}, None),
    "a paused one is removed from its producer": ({"request": None, "paused": True}, {}, {}, Paused),
    "and made again when it is resumed": ({}, {"state": Paused(), **UNASKED}, {}, Post),
    "leftovers are deleted": ({}, leftover(), {}, Delete),
    "when they are due": ({}, leftover(NOW + 1), {}, None),
}


@pytest.mark.parametrize(("wanted", "entry", "facts", "expected"), TABLE.values(), ids=TABLE)
def test_next_step(wanted, entry, facts, expected):
    step = machine.look(case_with(wanted, entry, **facts))
    assert (step and type(step.effect or (step.entry and step.entry.state))) == expected


def after(case, outcome, meanwhile=lambda entry: entry):
    """The entry, once the case's next request has had this outcome."""
    step = machine.look(case)
    return machine.answer(replace(case, entry=meanwhile(step.entry)), step.effect, outcome).entry


def granted(expiry=None, features="4", url="http://smf/2"):
    return Granted(RESOURCE._replace(url=url), Grant(expiry, expiry and expiry - NOW, features), NOW)


@pytest.mark.parametrize(("expiry", "ends"), [(None, None), (NOW + 100, NOW + 100.5)])
def test_no_renewal_is_planned_where_none_can_help(expiry, ends):
    lease = after(case_with({"ends": ends}, BLANK), granted(expiry)).held.lease
    assert (lease and lease.renew_at) is None


def test_lease_counts_from_its_answer_however_late_that_is_stored():
    answered = Granted(RESOURCE, Grant(NOW + 130, 200, timed_at=NOW - 70), NOW - 70)
    lease = after(case_with({}, BLANK), answered).held.lease
    assert lease.renew_at <= NOW + 80 and lease.ends == NOW + 130


def test_bare_404_to_a_delete_is_believed_only_the_third_time():
    case, times = case_with({}, leftover()), []
    while case.entry.leftovers:
        due = replace(case, now=max(NOW, case.entry.leftovers[0].retry_at))
        effect = Delete(Urgency.CHANGE, case.entry.leftovers[0])
        case = replace(case, entry=machine.answer(due, effect, Deleted(surely=False)).entry)
        times.append(due.now - NOW)
    assert times == [0, 50, 100]


def test_expiry_that_seems_past_is_renewed_often_until_that_shows_no_effect():
    entry = after(case_with({}, BLANK), Granted(RESOURCE, Grant(NOW - 1), NOW))
    assert (entry.held.lease.ends, entry.held.lease.renew_at) == (None, NOW + 5)
    entry = after(replace(case_with(), entry=entry, now=NOW + 5), Failed(Permanent("no later expiry")))
    assert (type(entry.state), entry.held.lease.renew_at, entry.trouble) == (Active, None, None)


@pytest.mark.parametrize("ends", [None, NOW + 500])
def test_renewals_are_spread_over_the_third_quarter_of_the_lifetime(ends):
    entries = [
        after(case_with({"ends": ends}, BLANK | {"slot": f"s#{n}"}), granted(NOW + 100)) for n in range(500)
    ]
    assert {int(entry.held.lease.renew_at - NOW) for entry in entries} == set(range(50, 75))


@pytest.mark.parametrize(
    ("mask", "ungranted"), [("4", ()), ("3", ("PDU_SES_EST",)), (None, ("PDU_SES_EST",))]
)
def test_events_whose_feature_was_not_granted_are_recorded(mask, ungranted):
    assert after(case_with({}, BLANK), granted(features=mask)).held.ungranted == ungranted


@pytest.mark.parametrize(
    ("error", "failures", "pause"),
    [
        (Transient(""), 0, 0.5),
        (Transient(""), 3, 4),
        (Transient(""), 5000, 30),
        (Transient("", 90), 0, 90),
        (Permanent(""), 2, 4),
        (Permanent(""), 50, 600),
    ],
)
def test_pause_after_a_failure(error, failures, pause):
    lost = {"state": Pending(HELD, retry=Retry(failures=failures))}
    assert 0.75 * pause <= after(case_with({}, lost), Failed(error)).retry.at - NOW <= pause


def test_answer_that_comes_after_another_leaders_success_is_deleted():
    entry = after(case_with({}, BLANK), granted(), lambda entry: replace(ACTIVE, generation=9, attempted=9))
    assert (entry.resource, [each.resource.url for each in entry.leftovers]) == (RESOURCE, ["http://smf/2"])


def test_answer_that_comes_after_its_first_event_supplies_the_url():
    def proved(entry):
        return machine.look(replace(case_with(**reports(8)), entry=entry)).entry

    entry = after(case_with({}, BLANK), granted(), proved)
    assert (entry.resource.url, entry.held.remark, entry.orphans.number) == ("http://smf/2", None, 0)


def test_unanswered_post_is_shown_as_possibly_left_behind_for_a_day():
    entry = after(case_with({}, {"state": Posted(attempt=Attempt(GOAL.terms, 1))}), granted())
    case = replace(case_with(), entry=entry, producer=Knowledge(Reads.NO, tried=9))
    assert (shown(case).orphans, machine.look(case), case.next_look) == (1, None, NOW + 86400)
    assert machine.look(replace(case, now=case.next_look)).entry.orphans.number == 0


@pytest.mark.parametrize(("surely", "kept"), [(True, []), (False, [(RESOURCE, True)])])
def test_url_that_met_a_bare_404_is_still_deleted(surely, kept):
    lost = after(case_with({}, {"read_due": 0}), Missing(surely))
    entry = after(replace(case_with(), entry=lost), granted())
    assert [each[:2] for each in entry.leftovers] == kept


def test_rule_may_not_lead_where_the_table_does_not(monkeypatch):
    monkeypatch.setattr(machine, "UNWANTED", (replace(machine.UNWANTED[0], ways={Live: Paused}),))
    with pytest.raises(TypeError, match="from Active to Removed"):
        machine.look(case_with(None))


def test_generations_grow_past_all_that_were_attempted():
    attempted = machine.look(case_with({"site": "x"})).entry
    assert attempted.generation == ACTIVE.generation < attempted.attempted
    assert machine.look(replace(case_with(None), entry=attempted)).entry.generation > attempted.attempted


def test_becoming_implicit_does_not_readmit_an_old_subscription():
    implicit = machine.look(case_with({"request": None})).entry
    assert (implicit.admits(0), implicit.admits(ACTIVE.generation)) == (True, False)
    assert machine.look(replace(case_with(), entry=implicit)).entry.admits(0)
    assert not machine.look(replace(case_with(None), entry=implicit)).entry.admits(0)


def test_only_the_newest_known_generation_and_the_latest_attempt_are_admitted():
    entry = replace(ACTIVE, attempted=10)
    assert [n for n in range(12) if entry.admits(n)] == [7, 10, 11]
    assert [n for n in range(12) if entry.admits(n, delivering=9)] == [9, 10, 11]
    assert [n for n in range(12) if entry.admits(n, delivering=10)] == [10, 11]
