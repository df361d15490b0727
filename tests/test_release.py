"""Today's code beside each release, which is installed from git into an environment of its own."""

import asyncio
import json
import re
import sys

import duckdb
import pyarrow.parquet
import pytest
import yaml

from bridge import client
from bridge.sandbox.process import COMMAND
from bridge.sandbox.waiting import free_port, until
from tests.support import chart
from tests.support.decoding import NOON, SUPI, established, path_change
from tests.support.examples import notification
from tests.support.quirks import Endpoint, calls, uris
from tests.support.release import installed
from tests.support.world import ROOT, cli, post, run

pytestmark = [pytest.mark.xdist_group("release"), pytest.mark.timeout(600)]
EST = "smf.pdu-ses-est"
SUCCESS = {"afStatus": "SUCCESS"}

READ = """
import asyncio, sys
from bridge.client import Client
async def main():
    async with Client.from_config(sys.argv[1]) as client:
        async for event in client.events("PDU_SES_EST", from_beginning=True, follow=False):
            print(event["pduSeId"])
asyncio.run(main())
"""

# Prints each name that a user's program or configuration may depend on.
SURFACE = """
import argparse, dataclasses, inspect
import importlib.metadata
from bridge import client
from bridge.config import settings
(script,) = importlib.metadata.entry_points(group="console_scripts", name="sbi-bridge")
cli = importlib.import_module(script.module)
def commands(parser, path):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, child in action.choices.items():
                commands(child, f"{path} {name}")
        for name in action.option_strings or [action.dest]:
            print(path, name)
commands(cli.parser(), "sbi-bridge")
for name, section in inspect.getmembers(settings, inspect.isclass):
    for key, field in getattr(section, "model_fields", {}).items():
        print("setting", name, field.alias or key)
for name in client.__all__:
    public = getattr(client, name)
    print("client", name)
    for member, function in [("", public), *inspect.getmembers(public)]:
        if inspect.isroutine(function) and (member == "__init__" or not member.startswith("_")):
            if getattr(function, "__module__", None) == client.__name__:
                for place, p in enumerate(inspect.signature(function).parameters.values()):
                    by_name = p.kind in (p.KEYWORD_ONLY, p.VAR_KEYWORD)
                    print("client", name, member, p.name, "" if by_name else place, p.default)
"""


def keys(value, path=""):
    if isinstance(value, list):
        return {key for item in value for key in keys(item, path)}
    items = value.items() if isinstance(value, dict) else ()
    return {path, *(key for name, item in items for key in keys(item, f"{path}/{name}"))}


async def shown(bridge):
    """The keys of /status, and each metric with the names of its labels."""
    text = await bridge.get("/metrics")
    series = {re.sub(r'="[^"]*"', "", line) for line in re.findall(r"^sbi_\S+", text, re.MULTILINE)}
    return keys(await bridge.status()) | series | set(re.findall(r"^# TYPE .*", text, re.MULTILINE))


async def leads(bridge):
    return (await bridge.status())["leader"]


async def test_upgrade_after_a_kill_loses_nothing_and_subscribes_nothing_again(world, apache, released):
    smf, af, acks = await world.producer(), await world.producer("af"), await world.start(Endpoint())
    producers = {
        "smf": {"api_root": smf.root, "allowed_hosts": [str(acks.address)], "check_every": "200ms"},
        "af": {"service": "af", "api_root": af.root},
    }
    usage = {"event": "UPF_EVENT", "upfEvents": [{"type": "USER_DATA_USAGE_TRENDS"}]}
    subscriptions = {
        "s": {"producer": "smf", "events": ["PDU_SES_EST", "UP_PATH_CH"]},
        "upf": {"producer": "smf", "request": {"anyUeInd": True, "eventSubs": [usage]}},
        "qos": {
            "producer": "smf",
            "request": {"anyUeInd": True, "eventSubs": [{"event": "QOS_MON", "appIds": ["a"]}]},
        },
        "talk": {"producer": "af", "events": ["UE_COMM"]},
        "in": {"producer": "smf", "implicit": True},
    }
    bridge = world.prepare(producers, subscriptions, acks={"ttl": "10m"})
    bridge.command = released.command
    await bridge.start()
    await bridge.subscribed()
    implicit = (await run(*bridge.command, "url", "in", "-c", bridge.config)).out.strip()
    assert await smf.notify(established(pduSeId="1")) == [204]
    assert await smf.notify(path_change(), f"{acks.root}/acks/1") == [204]
    (relocation,) = await world.read("smf.up-path-ch", 1)
    await bridge.drained()
    before = await shown(bridge)

    await bridge.stop()
    bridge.settings["kafka"]["bootstrap_servers"] = f"127.0.0.1:{free_port()}"
    bridge.write()
    await bridge.start()
    assert await smf.notify(established(pduSeId=2)) == [204]
    assert await bridge.backlog() == 1
    bridge.kill()

    made = uris(smf) + uris(af)
    bridge.settings["kafka"]["bootstrap_servers"], bridge.command = world.servers, COMMAND
    bridge.write()
    await bridge.start()
    assert await smf.notify(established(pduSeId="3")) == [204]
    assert (await post(implicit, notification("smf", established(pduSeId=4)))).status == 204
    async with client.Client.from_config(bridge.config) as application:
        assert (await application.ack(relocation["ackToken"], SUCCESS)).outcome == "DELIVERED"
    checks = len(calls(smf, "GET"))
    await until(lambda: len(calls(smf, "GET")) > checks + 9, "the new leader to check them all")
    changes = [call.method for call in (*smf.calls, *af.calls) if call.method != "GET"]
    assert (changes, uris(smf) + uris(af)) == (["POST"] * 4, made)
    await bridge.drained()
    assert (await run(*released.python, "-c", READ, bridge.config)).out.split() == ["1", "2", "3", "4"]
    assert before - await shown(bridge) == set()


async def test_old_and_new_replica_run_side_by_side_whichever_leads(world, apache, released):
    smf = await world.producer()
    configured = {"smf": {"api_root": smf.root, "check_every": "200ms"}}
    subscriptions = {"s": {"producer": "smf", "events": ["PDU_SES_EST"]}}
    new = await world.bridge(configured, subscriptions)
    await new.subscribed()
    old = world.prepare(configured, subscriptions, sbi={"public_url": new.url})
    old.command = released.command
    await old.start()

    async def both_accept():
        (uri,) = uris(smf)
        for replica in (old, new):
            body = notification("smf", established())
            assert (await post(uri.replace(new.url, replica.url), body)).status == 204

    await both_accept()
    for leaving, staying in ((new, old), (old, new)):
        await leaving.stop()
        await until(lambda replica=staying: leads(replica), "the other to lead")
        smf.subscriptions.clear()
        await until(lambda: smf.subscriptions, "the subscription to be made again")
        await staying.subscribed()
        await leaving.start()
        await both_accept()
    assert (len(await world.read(EST, 6)), len(calls(smf, "POST"))) == (6, 3)


async def test_every_flag_setting_client_name_and_schema_is_still_there(released):
    then, now = await asyncio.gather(run(*released.python, "-c", SURFACE), run(sys.executable, "-c", SURFACE))
    assert (then.err, now.err, "sbi-bridge tail --ue" in then.out) == ("", "", True)
    assert set(then.out.splitlines()) - set(now.out.splitlines()) == set()

    listings = [await run(*command, "schemas", "list") for command in (released.command, COMMAND)]
    then, now = ({tuple(line.split()[:3]) for line in ran.out.splitlines()[1:]} for ran in listings)
    assert (len(then), then - now) == ({"0.1.0": 45, "0.2.0": 91, "0.3.0": 92}[released.version], set())
    history = (await released.file("schemas/versions.jsonl")).splitlines()
    today = (ROOT / "schemas" / "versions.jsonl").read_text().splitlines()
    for earlier, later in zip(map(json.loads, history), map(json.loads, today[: len(then)]), strict=True):
        assert earlier.items() <= later.items()


def located(cell):
    plmn = {"mcc": "001", "mnc": "01"}
    place = {"tai": {"plmnId": plmn, "tac": "000001"}, "ncgi": {"plmnId": plmn, "nrCellId": f"{cell:09}"}}
    report = {"type": "LOCATION_REPORT", "state": {"active": True}, "supi": SUPI}
    return report | {"timeStamp": f"2025-01-15T12:0{cell}:00Z", "location": {"nrLocation": place}}


def views(script):
    """Each public view of a printed script: its columns with their types, and its rows."""
    database = duckdb.connect()
    database.execute(script)
    names = [name for (name,) in database.execute("SHOW TABLES").fetchall()]
    return {
        name: (
            [column[:2] for column in database.execute(f"DESCRIBE {name}").fetchall()],
            database.execute(f"SELECT COLUMNS(*)::VARCHAR FROM {name} ORDER BY ALL").fetchall(),
        )
        for name in names
        if not name.startswith("_")  # a step on the way, which may change
    }


@pytest.mark.parametrize("version", ["0.2.0", "0.3.0"])
async def test_upgrade_keeps_what_analysts_have(world, apache, version):
    """An AMF's subscription, pseudonyms, served ids, exported files, and the views' columns and rows."""
    release = await installed(version)
    smf, amf, upf = [await world.producer(service) for service in ("smf", "amf", "upf")]
    schemas = f"127.0.0.1:{free_port()}"
    bridge = world.prepare(
        {
            p.api.name: {"service": p.api.name, "api_root": p.root, "check_every": "200ms"}
            for p in (smf, amf, upf)
        },
        {
            "sessions": {"producer": "smf", "events": ["PDU_SES_EST", "PDU_SES_REL"], "features": [7]},
            "mobility": {"producer": "amf", "events": ["LOCATION_REPORT"]},
            "usage": {"producer": "upf", "events": ["USER_DATA_USAGE_MEASURES"]},
        },
        kafka={"schema_registry": {"serve": schemas}, "derived_topics": ["usage", "feed"]},
        pseudonyms={"secret": "known to the operator alone"},
    )
    volumes = {"volumeMeasurement": {"ulVolume": "1 kB", "dlVolume": "2 kB"}}
    measured = {"eventType": "USER_DATA_USAGE_MEASURES", "ueIpv4Addr": "10.45.0.2", "startTime": NOON}
    measured |= {"timeStamp": "2025-01-15T12:01:00Z", "userDataUsageMeasurements": [volumes]}
    ids = [json.loads(line)["id"] for line in (await release.file("schemas/versions.jsonl")).splitlines()]

    async def served():
        return [(await post(f"http://{schemas}/schemas/ids/{id}", None, method="GET")).json() for id in ids]

    bridge.command = release.command
    await bridge.start()
    await bridge.subscribed()
    for producer, event in ((smf, established(snssai={"sst": 1})), (amf, located(1)), (upf, measured)):
        assert await producer.notify(event) == [204]
    await bridge.drained()
    old_files, new_files, served_then = world.directory / "then", world.directory / "now", await served()
    assert (await run(*release.command, "export", old_files, "-c", bridge.config)).code == 0
    await bridge.stop()

    bridge.command, checks = COMMAND, len(calls(smf, "GET"))
    await bridge.start()
    await until(lambda: len(calls(smf, "GET")) > checks + 3, "the new leader to check them all")
    assert (await cli("export", new_files, "-c", bridge.config)).code == 0
    assert await amf.notify(located(2)) == [204]
    assert [len(calls(p, "POST")) + len(calls(p, "DELETE")) for p in (smf, amf, upf)] == [1, 1, 1]
    assert await served() == served_then
    hidden = (await run(*release.command, "pseudonym", SUPI, "-c", bridge.config)).out.strip()
    assert [(r["supi"], r["_key"]) for r in await world.read("amf.location-report", 2)] == [(hidden,) * 2] * 2

    for file in old_files.iterdir():
        tables = [pyarrow.parquet.read_table(f).sort_by("eventId") for f in (file, new_files / file.name)]
        assert tables[0].equals(tables[1])
    printing = ("schemas", "sql", "duckdb", "--dir")
    then = views((await run(*release.command, *printing, old_files)).out)
    assert [row[-1] for row in then["usage_by_ue"][1]] == ["3000"]
    assert views((await run(*release.command, *printing, new_files)).out) == then
    for files in (old_files, new_files):
        now = views((await cli(*printing, files)).out)
        for name, (columns, rows) in then.items():
            width = len(columns)
            assert (now[name][0][:width], [row[:width] for row in now[name][1]]) == (columns, rows), name


async def test_released_values_of_the_chart_still_mean_the_same(released, helm, tmp_path):
    """What Kubernetes cannot change in place stays, and so does the configuration that a pod is given."""
    names = await run("git", "-C", ROOT, "ls-tree", "-r", "--name-only", released.commit, "helm")
    for name in names.out.split():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(await released.file(name))
    old_chart = tmp_path / "helm" / "sbi-bridge"
    defaults = yaml.safe_load((old_chart / "values.yaml").read_text())
    assert keys(defaults) <= keys(yaml.safe_load((chart.CHART / "values.yaml").read_text()))

    everything = {name: value for name, value in chart.EVERYTHING.items() if name in defaults}
    for values in (chart.LEAST, everything, chart.PROXIED):
        then, now = (chart.render(helm, defaults | values, path) for path in (old_chart, chart.CHART))
        hooks = {name for name, made in then.items() if "helm.sh/hook" in str(made["metadata"])}
        assert then.keys() - hooks <= now.keys()
        for fixed in ("selector", "serviceName", "podManagementPolicy", "volumeClaimTemplates"):
            assert then["StatefulSet", ""]["spec"].get(fixed) == now["StatefulSet", ""]["spec"].get(fixed)
        (before,), (after,) = (map(yaml.safe_load, m["ConfigMap", ""]["data"].values()) for m in (then, now))
        assert keys(before) <= keys(after)
        assert before == after or released.version == "0.1.0"  # which listened on IPv4 alone
