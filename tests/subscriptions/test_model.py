"""The model finds nothing in today's logic, and finds each known fault in the release's."""

import sys

import pytest

from tests.subscriptions.model import fleet, mobility
from tests.subscriptions.model.__main__ import FOCI
from tests.support.world import ROOT, run

MODEL = "tests.subscriptions.model"
BROKEN_IN_THE_FIRST_RELEASE = {
    "late-answer": "left behind|one record",
    "huge-answer": "one record|convergence",
    "renewal-refused": "no gap",
    "renewal-repeats-reports": "immediate reports",
    "mask-is-kept": "convergence",
    "change-reverted": "convergence",
    "muted-successor": "no deletion",
    "renewal-without-effect": "no gap|active",
    "counted-and-restarted": "convergence",
}
BROKEN_IN_THE_SECOND_RELEASE = {
    "ue-at-two-amfs": "no gap|one record|no false alarm",
    "slow-drain": "held reports",
    "trimmed-expiry": "lease",
    "short-lived-part": "no gap",
    "edited-part": "no gap",
}
BROKEN_IN_THE_THIRD_RELEASE = {
    "restart-before-reading": "active",
    "slow-clock": "active",
    "clock-set-back": "active",
    "clock-set-forward": "left behind",
    "kafka-away": "left behind",
    "proxy-answers": "left behind|convergence",
}
BROKEN = BROKEN_IN_THE_FIRST_RELEASE | BROKEN_IN_THE_SECOND_RELEASE | BROKEN_IN_THE_THIRD_RELEASE


# One story of each kind. In that of seed 833 the NRF has dropped a working producer, and then
# one GET fails. In that of seed 179 a UE moves once more, and its old AMF's 404 comes before the notice.
# In that of seed 102 a POST's answer waits for Kafka through much of its lease.
@pytest.mark.parametrize("seed", [833, 179, 102, 6], ids=["plain", "mobility", "fleet", "set"])
@pytest.mark.slow
async def test_no_law_is_broken(seed):
    ran = await run(sys.executable, "-m", MODEL, "--seed", seed, "--steps", 100, cwd=ROOT)
    assert (ran.code, ran.err) == (0, ""), ran.out[-5000:]


@pytest.mark.long
@pytest.mark.parametrize("focus", [*FOCI, *mobility.FOCI, *fleet.FOCI])
async def test_fault_is_found_in_the_release_and_not_today(
    first_release, second_release, last_release, focus
):
    release = first_release if focus in FOCI else last_release if focus in fleet.FOCI else second_release
    start = (
        f"import runpy, sys; sys.path.append({str(ROOT)!r}); runpy.run_module({MODEL!r}, run_name='__main__')"
    )
    then = await run(*release.python, "-c", start, "--focus", focus, "--steps", 500)
    assert then.err.partition(" breaks ")[2].partition(":")[0] in BROKEN[focus].split("|"), then.err
    now = await run(sys.executable, "-m", MODEL, "--focus", focus, "--steps", 100, cwd=ROOT)
    assert (now.code, now.err) == (0, "")
