"""Puts some networks to the engines, and gathers what breaks a law."""

import re
from collections import defaultdict

from tests.analytics import records
from tests.analytics.judge.laws import Case, differences
from tests.analytics.judge.network import Network
from tests.analytics.judge.telling import Telling


async def trial(seeds, directory, engines=("duckdb",), release=None):
    """The breaches, as (seed, law, words). `release` prints the SQL in place of today's code."""
    tellings, (first, *others) = await _heard(seeds, directory / "first", 0, engines, release)
    _, (reordered,) = await _heard(seeds, directory / "second", 1, engines[:1], release)
    found = []
    for seed, telling in zip(seeds, tellings, strict=True):
        found += [(seed, *breach) for breach in Case(telling, first[seed]).breaches()]
        found += [(seed, "4: arrival changes nothing", d) for d in differences(first[seed], reordered[seed])]
        for engine, rows in zip(engines[1:], others, strict=True):
            found += [(seed, f"4: {engine} agrees", d) for d in differences(first[seed], rows[seed])]
    return found


async def _heard(seeds, directory, arrival, engines, release):
    tellings = [Telling(Network(seed), arrival) for seed in seeds]
    records.write(
        directory, [item for telling in tellings for item in (*telling.sent, *telling.losses)], arrival
    )
    return tellings, [_by_seed(await records.views(directory, engine, release)) for engine in engines]


def _by_seed(views):
    found = defaultdict(lambda: {view: [] for view in views})
    for view, rows in views.items():
        for row in rows:
            if (seed := _seed_of(row)) is not None:
                found[seed][view].append(row)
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
    return int(row["sd"], 16) if row.get("sd") else None
