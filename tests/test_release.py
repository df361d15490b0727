"""Today's code beside the release, which is installed from git into an environment of its own."""

import asyncio
import json
import re
import sys

import pytest

from bridge import client
from bridge.sandbox.process import COMMAND
from bridge.sandbox.waiting import free_port, until
from tests.support.decoding import established, path_change
from tests.support.examples import notification
from tests.support.quirks import Endpoint, calls, uris
from tests.support.release import RELEASE
from tests.support.world import ROOT, post, run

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
from bridge import cli, client
from bridge.config import settings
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
    bridge.command = [*released, "-m", "bridge"]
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
    assert (await run(*released, "-c", READ, bridge.config)).out.split() == ["1", "2", "3", "4"]
    assert before - await shown(bridge) == set()


async def test_old_and_new_replica_run_side_by_side_whichever_leads(world, apache, released):
    smf = await world.producer()
    configured = {"smf": {"api_root": smf.root, "check_every": "200ms"}}
    subscriptions = {"s": {"producer": "smf", "events": ["PDU_SES_EST"]}}
    new = await world.bridge(configured, subscriptions)
    await new.subscribed()
    old = world.prepare(configured, subscriptions, sbi={"public_url": new.url})
    old.command = [*released, "-m", "bridge"]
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
    then, now = await asyncio.gather(run(*released, "-c", SURFACE), run(sys.executable, "-c", SURFACE))
    assert (then.err, now.err, "sbi-bridge tail --ue" in then.out) == ("", "", True)
    assert set(then.out.splitlines()) - set(now.out.splitlines()) == set()

    listings = [await run(*command, "schemas", "list") for command in ([*released, "-m", "bridge"], COMMAND)]
    then, now = ({tuple(line.split()[:3]) for line in ran.out.splitlines()[1:]} for ran in listings)
    assert (len(then), then - now) == (45, set())
    history = (await run("git", "-C", ROOT, "show", f"{RELEASE}:schemas/versions.jsonl")).out.splitlines()
    today = (ROOT / "schemas" / "versions.jsonl").read_text().splitlines()
    for earlier, later in zip(map(json.loads, history), map(json.loads, today[:45]), strict=True):
        assert earlier.items() <= later.items()
