"""A few networks of the judge. `make judge` runs hundreds."""

import pytest

from tests.analytics.judge.network import Network
from tests.analytics.judge.trial import trial
from tests.analytics.records import ENGINES

SEEDS = [
    107,  # it is tidy
    242,  # a session of 0.3 s is released before its start, just after another such
    290,  # an address changes hands just as one of its two holders reports
]
LIVE_SEEDS = [
    127,  # a session of another slice has the address for 0.3 s of a period
    154,  # two UEs with one address have running totals
    178,  # two subscriptions tell of one start at the same instant
]


@pytest.mark.slow
async def test_views_break_no_law(tmp_path):
    assert await trial(SEEDS, tmp_path, ["duckdb"]) == []


@pytest.mark.long
async def test_views_break_no_law_in_any_engine_whatever_befalls_the_feed(tmp_path):
    of_each_fate = {Network(seed).traits.fate: seed for seed in range(300, 0, -1)}.values()
    engines = list(dict.fromkeys(["duckdb", *ENGINES]))
    assert await trial(sorted({*range(4), *SEEDS, *LIVE_SEEDS, *of_each_fate}), tmp_path, engines) == []


@pytest.mark.long
async def test_judge_finds_each_law_broken_by_0_2(tmp_path, second_release):
    assert {law[0] for _, law, _ in await trial([21, 27], tmp_path, release=second_release)} == set("1234")
