"""Real engines run the printed SQL unchanged, and give the true answers."""

import asyncio
import json
import os
import re
import sys
from collections import Counter
from datetime import datetime
from statistics import mean

import pytest
from confluent_kafka.admin import AdminClient

from bridge.analytics.columns import table_of
from bridge.analytics.definitions import FIRST_INPUTS
from bridge.sandbox.waiting import free_port
from bridge.services import APIS
from tests.analytics.engines import statements
from tests.analytics.records import CLICKHOUSE_IS_LONG, ENGINES, ask
from tests.analytics.truth import UES, Run
from tests.support.decoding import decode, established
from tests.support.examples import full_events, name_of, notification
from tests.support.topics import create
from tests.support.world import ROOT, World, cli, notif_uri, post, run

pytestmark = pytest.mark.xdist_group("analytics")
FLINK = ["flink"] if os.environ.get("SBI_BRIDGE_FLINK") else []  # `make flink`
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
    script = printed.out
    if events and engine == "clickhouse":  # only their tables are asked, and the rest is slow to make
        own = rf"(EXISTS|TABLE|VIEW) (unread|({'|'.join(map(table_of, events))})(_stored|_kafka|_pump\w*)?\b)"
        script = "".join(f"{text};\n" for text in statements(script) if re.search(own, text))
    (home / "script.sql").write_text(script)
    counts = {
        table_of(t): len({row["eventId"] for row in await world.read(t)}) for t in events or FIRST_INPUTS
    }
    return await ask(home, engine, "script.sql", *queries, "--counts", json.dumps(counts))


@pytest.fixture(scope="module")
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


@pytest.mark.parametrize(
    ("played", "engine"),
    [
        pytest.param(known_by, *engine.values, marks=[*engine.marks, *marks])
        for known_by, marks in (("identities", []), ("pseudonyms", [pytest.mark.long]))
        for engine in CLICKHOUSE_IS_LONG
    ],
    indirect=["played"],
    scope="module",
)
@pytest.mark.slow
@pytest.mark.timeout(400)
async def test_engine_gives_the_true_answers(played, engine):
    world, truth = played
    (
        slices,
        duration,
        usage,
        gaps,
        refused,
        nfs,
        load,
        rates,
        mobility,
        communication,
        reasons,
        stays,
    ) = await answers(world, truth.bridge.config, engine, DOCUMENTED + QUERIES)
    assert {(int(sst), sd): int(count) for sst, sd, count in slices} == truth.open_sessions
    assert (gaps, refused) == ([], [])
    assert {(int(sst), source) for sst, _, source, _ in rates} == {
        (sst, source) for _, sst, source in truth.bytes
    }
    assert float(duration[0][0]) == pytest.approx(mean(truth.durations))
    assert {(ue, int(sst), source): int(count) for ue, sst, source, count in usage} == truth.bytes
    assert {reason: int(count) for reason, count in reasons} == truth.end_reasons | Counter(open=UES - 2)
    assert [tuple(stay) for stay in stays] == truth.stays
    assert [(kind, round(float(load)), int(peak)) for _, kind, load, peak in nfs] == [("SMF", 40, 40)]
    assert {(int(sst), sd): int(ues) for sst, sd, ues, *_ in load} == truth.most_ues
    assert [(cell, int(visits)) for _, _, cell, visits, _ in mobility] == [
        (cell, 1) for _, cell, _ in truth.stays[:2]
    ]
    moved = Counter()
    for ue, _, _, source, up, down in communication:
        moved[ue, source] += int(up) + int(down)
    assert moved == {(ue, source): count for (ue, _, source), count in truth.bytes.items()}


@pytest.mark.parametrize(
    "played", ["identities", pytest.param("pseudonyms", marks=pytest.mark.long)], indirect=True
)
@pytest.mark.slow
async def test_examples_count_the_sessions_through_the_restart(played, tmp_path):
    _, truth = played
    config, examples = truth.bridge.config, ROOT / "examples"
    assert (await cli("export", tmp_path, "-c", config)).code == 0
    counted, charted = await asyncio.gather(
        run(sys.executable, examples / "slice_features.py", "-c", config, "--no-follow"),
        run(sys.executable, examples / "slice_chart.py", tmp_path, tmp_path / "chart.png"),
    )
    last = {row["slice"]: row["sessions"] for row in map(json.loads, counted.out.splitlines())}
    assert (last["1-00000a"], last["2-000002"]) == (9, 9), counted.err
    assert re.findall(r"(\d+) at the end", charted.out) == ["9", "9"], charted.err
    assert (tmp_path / "chart.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("engine", "whole"),
    [
        *((engine, False) for engine in FLINK or ENGINES),
        pytest.param("clickhouse", True, marks=pytest.mark.long),
    ],
)
async def test_engine_reads_a_full_record_of_every_event(world, apache, engine, whole):
    producers = {name: {"service": name, "api_root": "http://127.0.0.1:9"} for name in APIS}
    kafka = {"schema_registry": {"serve": f"127.0.0.1:{free_port()}"}, "topics": {"partitions": 1}}
    subscriptions = {name: {"producer": name, "implicit": True} for name in APIS}
    bridge = await world.bridge(
        producers, subscriptions, kafka=kafka if engine in ("clickhouse", "flink") else {}
    )
    events = full_events()
    if engine == "clickhouse" and not whole:  # each table takes it a second, so the largest of each API
        events = [max((e for e in events if e[0] == api), key=lambda e: len(str(e))) for api in APIS]
    topics = [APIS[api].topic(name_of(event)) for api, event in events]
    for api in APIS:
        body = notification(api, *(event for of, event in events if of == api))
        assert (await post(notif_uri(bridge, api), body)).status == 204
    await bridge.drained()
    queries = [f"SELECT event FROM {table_of(t)}" for t in topics]
    if engine == "flink":  # it decodes every column, whichever are asked for
        queries = [" UNION ALL ".join(queries), "SELECT receivedAt, `timeStamp` FROM smf_pdu_ses_est"]
        (windowed,) = re.findall(
            r"^SELECT window_start.*?(?=;)", (ROOT / "docs/live.md").read_text(), re.M | re.S
        )
        names, times, starts = await answers(world, bridge.config, engine, [*queries, windowed], *topics)
        assert [row[2] for row in starts] == ["1"]
        (record,) = await world.read("smf.pdu-ses-est")
        true = [record[name].isoformat(timespec="milliseconds") for name in ("receivedAt", "timeStamp")]
        assert [datetime.fromisoformat(time) for time in times[0]] == list(map(datetime.fromisoformat, true))
        assert sorted(names) == sorted([name_of(event)] for _, event in events)
    else:
        assert await answers(world, bridge.config, engine, queries, *topics) == [
            [[name_of(e)]] for _, e in events
        ]


async def test_clickhouse_reads_past_an_older_framing_in_each_of_two_databases(world, apache):
    old = decode(notification("smf", established(pduSeId=1))).records[0].value
    kafka = {"schema_registry": {"serve": f"127.0.0.1:{free_port()}"}, "topics": {"partitions": 1}}
    await create(AdminClient({"bootstrap.servers": world.servers}), world, "smf.pdu-ses-est")
    await world.produce("smf.pdu-ses-est", old)
    bridge = await world.bridge(kafka=kafka)
    await post(notif_uri(bridge), notification("smf", established(pduSeId=2)))
    await bridge.drained()
    printed = statements((await cli("schemas", "sql", "clickhouse", "-c", bridge.config)).out)
    own = "".join(
        f"{s};\n" for s in printed if re.search(r"(EXISTS|TABLE|VIEW) (smf_pdu_ses_est(?!_touch)|unread)", s)
    )
    script = f"{own}{own}CREATE DATABASE second;\nUSE second;\n{own}"  # running it again does no harm
    (world.directory / "script.sql").write_text(script)
    tables = [
        f"{base}.{table}" for base in ("default", "second") for table in ("smf_pdu_ses_est", "unread_records")
    ]
    queries = [
        f"SELECT {'offset' if 'unread' in table else 'pduSeId'} FROM {table} FINAL" for table in tables
    ]
    counts = json.dumps(dict.fromkeys(tables, 1))
    assert (
        await ask(world.directory, "clickhouse", "script.sql", *queries, "--counts", counts)
        == [[[2]], [[0]]] * 2
    )
