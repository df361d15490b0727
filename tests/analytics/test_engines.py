"""Real engines run the printed SQL unchanged, and give the true answers."""

import asyncio
import json
import os
import re
import sys
from collections import Counter
from statistics import mean

import pytest

from bridge.analytics.columns import table_of
from bridge.analytics.sql import VIEW_INPUTS
from bridge.sandbox.waiting import free_port
from bridge.services import APIS
from tests.analytics.records import ask
from tests.analytics.truth import UES, Run
from tests.support.examples import full_events, name_of, notification
from tests.support.world import ROOT, World, cli, notif_uri, post, run

pytestmark = pytest.mark.xdist_group("analytics")
# Spark takes minutes and a large download, so `make spark` runs it.
ENGINES = ["spark"] if os.environ.get("SBI_BRIDGE_SPARK") else ["clickhouse", "duckdb"]
DOCUMENTED = re.findall(r"^(SELECT .*?);$", (ROOT / "docs/analytics.md").read_text(), re.M | re.S)
QUERIES = [
    "SELECT coalesce(endReason, 'open'), count(*) FROM sessions GROUP BY 1",
    "SELECT tac, cellId, CASE WHEN endTime IS NULL THEN 0 ELSE 1 END FROM ue_locations ORDER BY startTime",
]


async def answers(world, config, engine, queries, *events):
    home = world.directory / engine
    home.mkdir()
    if engine == "duckdb":
        exported = await cli("export", "export", "--since", "1h", "-c", config, cwd=home)
        assert exported.code == 0, exported.err
    printed = await cli("schemas", "sql", engine, *events, "-c", config)
    assert printed.code == 0, printed.err
    (home / "script.sql").write_text(printed.out)
    counts = {
        table_of(t): len({row["eventId"] for row in await world.read(t)}) for t in events or VIEW_INPUTS
    }
    return await ask(home, engine, "script.sql", *queries, "--counts", json.dumps(counts))


@pytest.fixture(scope="module", params=["identities", "pseudonyms"])
async def played(request, apache, tmp_path_factory):
    async with World(apache.servers, tmp_path_factory.mktemp("analytics")) as world:
        hiding = (
            {"pseudonyms": {"secret": "known to the operator alone"}} if request.param == "pseudonyms" else {}
        )
        truth = await Run(world).play(**hiding)
        if hiding:
            supis = sorted({key[0] for key in truth.bytes})
            hidden = (await cli("pseudonym", *supis, "-c", truth.bridge.config)).out.split()
            names = dict(zip(supis, hidden, strict=True))
            truth.bytes = Counter(
                {(names[supi], *rest): count for (supi, *rest), count in truth.bytes.items()}
            )
        yield world, truth
        world.audit()


@pytest.mark.parametrize("engine", ENGINES)
async def test_engine_gives_the_true_answers(played, engine):
    world, truth = played
    slices, duration, usage, reasons, stays = await answers(
        world, truth.bridge.config, engine, DOCUMENTED + QUERIES
    )
    assert {(int(sst), sd): int(count) for sst, sd, count in slices} == truth.open_sessions
    assert float(duration[0][0]) == pytest.approx(mean(truth.durations))
    assert {(ue, int(sst), source): int(count) for ue, sst, source, count in usage} == truth.bytes
    assert {reason: int(count) for reason, count in reasons} == truth.end_reasons | Counter(open=UES - 2)
    assert [tuple(stay) for stay in stays] == truth.stays


async def test_examples_count_the_sessions_through_the_restart(played, tmp_path):
    _, truth = played
    config, examples = truth.bridge.config, ROOT / "examples"
    assert (await cli("export", tmp_path, "-c", config)).code == 0
    counted, charted = await asyncio.gather(
        run(sys.executable, examples / "slice_counts.py", "-c", config),
        run(sys.executable, examples / "slice_chart.py", tmp_path, tmp_path / "chart.png"),
    )
    assert sorted(counted.out.splitlines()) == ["sst=1 sd=00000a 9", "sst=2 sd=000002 9"], counted.err
    assert re.findall(r"(\d+) at the end", charted.out) == ["9", "9"], charted.err
    assert (tmp_path / "chart.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("engine", ENGINES)
async def test_engine_reads_a_full_record_of_every_event(world, apache, engine):
    producers = {name: {"service": name, "api_root": "http://127.0.0.1:9"} for name in APIS}
    kafka = {"schema_registry": {"serve": f"127.0.0.1:{free_port()}"}, "topics": {"partitions": 1}}
    subscriptions = {name: {"producer": name, "implicit": True} for name in APIS}
    bridge = await world.bridge(producers, subscriptions, kafka=kafka if engine == "clickhouse" else {})
    events = full_events()
    if engine == "clickhouse" and not os.environ.get(
        "CI"
    ):  # each table takes it a second: the largest of each API
        events = [max((e for e in events if e[0] == api), key=lambda e: len(str(e))) for api in APIS]
    topics = [APIS[api].topic(name_of(event)) for api, event in events]
    for api in APIS:
        body = notification(api, *(event for of, event in events if of == api))
        assert (await post(notif_uri(bridge, api), body)).status == 204
    await bridge.drained()
    found = await answers(
        world, bridge.config, engine, [f"SELECT event FROM {table_of(t)}" for t in topics], *topics
    )
    assert found == [[[name_of(event)]] for _, event in events]
