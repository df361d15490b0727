"""ClickHouse's live tables, through copies, late records, a restart and the TTL."""

import json
import os
import re
import sys
from pathlib import Path

import pytest

from bridge.analytics import sql
from bridge.analytics.engines.common import Where
from tests.analytics import records
from tests.analytics.engines import ClickHouse, statements
from tests.analytics.judge.network import Network
from tests.analytics.judge.telling import Telling
from tests.support.world import ROOT, run

TOTALS = (
    "SELECT minute, sst, sessions, setups, handovers, totalBytes, delayMedian FROM slice_minute ORDER BY ALL"
)
PANELS = re.findall(
    r"^(SELECT .*?);$", (ROOT / "docs/live.md").read_text().partition("## Flink")[0], re.M | re.S
)
EXACT_VIEWS = "-- Translated by"


def script(keep=None):
    """Without the exact views, which take long to create."""
    whole = statements(
        sql.script("clickhouse", (), Where("kafka:9092", "sbi", "http://registry", "", keep=keep))
    )
    exact = [n for n, text in enumerate(whole) if EXACT_VIEWS in text or "The live tables" in text]
    return "".join(f"{text};\n" for text in whole[: exact[0] + 2] + whole[exact[1] :])


def play(home, stage):
    """It runs as a process of its own, and prints what the tables say after each step."""
    database, said = ClickHouse(home / "database"), []
    if stage == "first":
        database.run(script(), kafka=False)
        database.load(home, "cityHash64(toString(eventId)) % 4 > 0")
        database.catch_up()
    else:
        said.append(database(TOTALS)[1])
        database.load(home)
        database.catch_up()
        said.append(database(TOTALS)[1])
        said.append(
            [database(query.replace("now()", f"toDateTime({records.NOON + 900})"))[1] for query in PANELS]
        )
        database.run(script(keep=86400), kafka=False)
        database.load(home, "cityHash64(toString(eventId)) % 2 > 0")
        database.session.query("OPTIMIZE TABLE usage_stored FINAL")
        database.catch_up()
        said.append(database.value("SELECT count() FROM usage"))
    print(json.dumps([*said, database(TOTALS)[1]], default=str), flush=True)
    os._exit(0)  # like a crash


@pytest.mark.long
async def test_copies_late_records_a_restart_and_the_ttl_change_no_total(tmp_path):
    telling = Telling(Network(107))
    session = next(s for s in telling.network.sessions if (s.end or 10**9) > s.start + 70_000)
    delays = {"event": "QOS_MON", "supi": telling.network.supi(session.ue), "pduSeId": session.number}
    measured = records.Sent(
        "smf", delays | {"rtDelays": [30, 10, 20]}, session.start / 1000 + 5, "smf", "delays"
    )
    records.write(tmp_path, [*telling.records(), measured])

    async def stage(name):
        ran = await run(sys.executable, "-m", __name__, tmp_path, name, cwd=ROOT, timeout=600)
        assert ran.code == 0, ran.err[-3000:]
        return json.loads(ran.out)

    (partial,) = await stage("first")
    restarted, whole, panels, raw_records, expired = await stage("second")
    moved = sum(sum(h.session.rates) * (h.till - h.since) for h in telling.network.holdings)
    assert restarted == partial != whole == expired
    assert (sum(int(row[5] or 0) for row in whole), int(raw_records)) == (moved, 0)
    assert [(int(row[1]), int(row[6])) for row in whole if row[6]] == [(session.sst, 20)]
    assert len(panels) > 4 and all(panels[:-1])


if __name__ == "__main__":
    play(Path(sys.argv[1]), sys.argv[2])
