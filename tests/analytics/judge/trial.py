"""Puts some networks to the engines, and gathers what breaks a law."""

import re
from collections import defaultdict

from tests.analytics import records
from tests.analytics.judge import live
from tests.analytics.judge.bridge import Bridge
from tests.analytics.judge.laws import Case, differences, false_completeness
from tests.analytics.judge.network import Network
from tests.analytics.judge.telling import Telling

_TIMES = ("startTime", "endTime", "measuredAt", "minute")
_WITH_LEDGERS = 12  # at once
ALL = None  # in place of a seed
# The live tables begin with this, and so one of their checkpoints falls in the middle of each network's time.
_EARLY = records.Sent("amf", {"type": "LOCATION_REPORT", "state": {"active": True}}, -22 * 60, "amf", "early")


async def trial(seeds, directory, engines=("duckdb",), release=None):
    """The breaches, as (seed, law, words). `release` prints the SQL in place of today's code."""
    kept = [seed for seed in seeds if Network(seed).traits.fate]
    plain = [seed for seed in seeds if seed not in kept]
    groups = [
        [seed for seed in plain if live.is_countable(Network(seed).traits) is way] for way in (True, False)
    ]
    groups = groups if len(plain) > _WITH_LEDGERS else [plain]
    groups += [kept[start : start + _WITH_LEDGERS] for start in range(0, len(kept), _WITH_LEDGERS)]
    found = []
    for number, group in enumerate(filter(None, groups)):
        found += await _trial(group, directory / str(number), engines, release)
    return found


async def _trial(seeds, directory, engines, release):
    tellings, bridges, (first, *others) = await _heard(seeds, directory / "first", 0, engines, release)
    # Where the bridge misses some events, another order of arrival would have it miss others. So those
    # networks are told again to a bridge that misses nothing.
    *_, (second,) = await _heard(seeds, directory / "second", int(not bridges), engines[:1], release, False)
    found = []
    for rows in (first, *others):
        if "slice_minute" in rows[ALL]:
            found += _of_the_live_tables(tellings, bridges, rows, second)
    for seed, telling in zip(seeds, tellings, strict=True):
        found += [(seed, *breach) for breach in Case(telling, first[seed]).breaches()]
        if bridges:
            breaches = false_completeness(bridges[seed], first[seed], second[seed])
            found += [(seed, "5: a complete minute is exact", breach) for breach in breaches]
        else:
            found += [(seed, "4: arrival changes nothing", d) for d in differences(first[seed], second[seed])]
        for engine, rows in zip(engines[1:], others, strict=True):
            found += [(seed, f"4: {engine} agrees", d) for d in differences(first[seed], rows[seed])]
    return found


def _of_the_live_tables(tellings, bridges, rows, had_all_come):
    first = tellings[0].network.seed
    yield from (
        (first, "2: live bytes are conserved", words) for words in live.unconserved(tellings, rows[ALL])
    )
    for telling in tellings:
        seed = telling.network.seed
        laws = {
            "1: no live byte is misplaced": live.misplaced(telling, rows[seed]),
            "3: tidy minutes are exact": live.inexact(telling, rows[seed])
            if live.is_tidy(telling.traits)
            else (),
            "5: a live minute is complete": live.falsely_complete(
                bridges[seed], rows[seed], had_all_come[seed]
            )
            if bridges
            else (),
        }
        yield from ((seed, law, words) for law, breaches in laws.items() for words in breaches)


async def _heard(seeds, directory, arrival, engines, release, as_fated=True):
    fated = bool(Network(seeds[0]).traits.fate)
    networks = {seed: Network(seed, place * fated) for place, seed in enumerate(seeds)}
    tellings = [Telling(network, arrival) for network in networks.values()]
    bridges = {telling.network.seed: Bridge(telling) for telling in tellings if fated and as_fated}
    items = [item for telling in tellings for item in telling.records()]
    records.write(
        directory, [_EARLY, *items, *(row for each in bridges.values() for row in each.rows)], arrival
    )
    answers = [
        _by_seed(await records.views(directory, engine, release, live=True), networks) for engine in engines
    ]
    return tellings, bridges, answers


def _by_seed(views, networks):
    """Each network's rows, with times as if it had been the first."""
    found = defaultdict(lambda: {view: [] for view in views}, {ALL: views})
    for view, rows in views.items():
        for row in rows:
            if (seed := _seed_of(row)) is not None:
                earlier = networks[seed].epoch * 1000
                found[seed][view].append(row | {key: row[key] - earlier for key in _TIMES if row.get(key)})
    return found


def _seed_of(row):
    """From any name that a network has for itself. None for the bytes of all networks that have no slice."""
    ue = str(row.get("ue"))
    if row.get("producer"):
        return int(row["producer"].partition("-")[2])
    if match := re.fullmatch(r"(?:imsi-00101|msisdn-1)(\d{8})\d\d", ue):
        return int(match[1])
    if match := re.match(r"10\.(\d+)\.(\d+)\.", ue):
        return int(match[1]) * 256 + int(match[2])
    if match := re.match(r"02-00-(..)-(..)", ue):
        return int(match[1] + match[2], 16)
    if match := re.match(r"2001:db8:(\w+):", ue):
        return int(match[1], 16) - 1
    return int(own, 16) if (own := row.get("sd") or row.get("tac")) else None
