"""`check --connect` and `status`: what fails names its setting, and what works passes."""

import asyncio
import json
import re
import signal

import pytest

from bridge.config.loader import load
from bridge.listener.messages import Answer
from bridge.sandbox.function import json_answer
from bridge.sandbox.process import COMMAND
from bridge.sandbox.producer import SimulatedProducer
from bridge.sandbox.waiting import until
from tests.diagnosis import setups
from tests.diagnosis.setups import SESSIONS, SOUND, WRONG, at, nowhere
from tests.support.decoding import established, path_change
from tests.support.examples import notification
from tests.support.quirks import Endpoint, OaiSmf, calls
from tests.support.world import cli, metric, notif_uri, post, row_becomes, status_becomes

FROM_OAI = established(timeStamp="3945931200", supi="1010000000001")


def cases(table):
    secured = pytest.mark.xdist_group("kafka-security")
    return [
        pytest.param(*case, id=name, marks=[secured] if "secured" in case[0].__code__.co_consts else [])
        for name, case in table.items()
    ]


@pytest.fixture
def brokers(request, kafka):
    """A set-up runs in the event loop, where no fixture can start, so they start here."""
    wanted = {"apache", "secured"} & set(request.node.callspec.params["setup"].__code__.co_consts)
    return {name: request.getfixturevalue(name) for name in wanted}.get


async def prepared(world, setup, brokers=None):
    settings = at((await world.producer()).root) | {"subscriptions": SESSIONS} | await setup(world, brokers)
    return world.prepare(**settings)


@pytest.mark.parametrize(("setup", "code", "expected"), cases(WRONG))
async def test_wrong_setup_names_its_setting(world, brokers, setup, code, expected):
    ran = await cli("check", "--connect", *setup.flags, "-c", (await prepared(world, setup, brokers)).config)
    said = ran.out + ran.err
    assert (ran.code, [text for text in expected if text not in said]) == (code, []), said
    assert "Traceback" not in said


def only_reads(call):
    """A token, a registry's look-up and its test of compatibility are asked for with POST."""
    asking = re.fullmatch(r"/oauth2/token|.*/subjects/[^/]+|.*/compatibility/.*", call.path)
    return call.method == "GET" or (call.method == "POST" and asking)


@pytest.mark.parametrize(("setup", "code", "expected"), cases(SOUND))
async def test_sound_setup_passes_changes_nothing_and_then_runs(world, brokers, setup, code, expected):
    bridge = await prepared(world, setup, brokers)
    ran = await cli("check", "--connect", "-c", bridge.config)
    assert (ran.code, [text for text in expected if text not in ran.out]) == (code, []), ran.out + ran.err
    assert [call for f in world.functions for call in f.calls if not only_reads(call)] == []
    assert not (bridge.config.parent / "spool").exists()
    await bridge.start()
    await bridge.subscribed()
    assert (await cli("status", "-c", bridge.config)).code == 0
    if setup is setups.plain:  # as in a running pod
        assert (await cli("check", "--connect", "-c", bridge.config)).code == 0


@pytest.mark.parametrize(
    "end", ["/nsmf-event-exposure", "/nsmf_event-exposure/v1", "/nsmf-event-exposure/v1/subscriptions"]
)
async def test_api_root_with_the_apis_own_path_is_noticed_with_no_request(world, end):
    bridge = world.prepare(**at(f"{nowhere()}/site{end}"), subscriptions=SESSIONS)
    assert f"note  producers.smf.api_root ends in {end}," in (await cli("check", "-c", bridge.config)).out


async def test_registry_login_that_may_only_read_is_a_note_and_then_stops_the_bridge(world):
    config = (await prepared(world, lambda world, _: setups.registry_with(world, "read subjects"))).config
    checked, ran = await cli("check", "--connect", "-c", config), await cli("run", "-c", config)
    advice = "kafka.schema_registry.register: false"
    assert (checked.code, advice in checked.out, ran.code, advice in ran.err) == (0, True, 1, True)


async def test_muted_subscription_is_not_altered_for_the_wait(world):
    smf = await world.producer()
    request = {"anyUeInd": True, "eventSubs": [{"event": "PLMN_CH"}], "notifFlag": "DEACTIVATE"}
    config = world.prepare(
        **at(smf.root), subscriptions={"s": {"producer": "smf", "request": request}}
    ).config
    ran = await cli("check", "--connect", "--wait", "60s", "-c", config)
    assert (ran.code, "muted" in ran.out, {call.method for call in smf.calls}) == (0, True, {"GET"})


async def test_check_makes_no_topic(world, admin):
    assert (await cli("check", "--connect", "-c", (await prepared(world, setups.plain)).config)).code == 0
    assert not [name for name in admin.list_topics(timeout=20).topics if name.startswith(world.prefix)]


@pytest.mark.parametrize(
    "name",
    [
        "oai_without_its_dialect",
        "smf_of_release_15",
        "nef_with_only_the_northbound_api",
        "event_that_the_producer_does_not_support",
        "https_to_a_plain_port",
        "version_1_client_certificate",
        "server_certificate_as_open5gs_ships",
        "nrf_that_lost_its_certificates",
    ],
)
async def test_running_bridge_gives_the_same_advice(world, name):
    setup, _, expected = WRONG[name]
    bridge = await prepared(world, setup)
    await bridge.start()
    await status_becomes(bridge, lambda status: status["subscriptions"][0]["error"])
    ran = await cli("status", "-c", bridge.config)
    assert (ran.code, [text for text in expected if text not in ran.out]) == (1, []), ran.out


def warning(status, what):
    return next((found["error"] for found in status["warnings"] if found["what"] == what), None)


@pytest.mark.parametrize("mistake", ["port", "scheme"])
async def test_wrong_public_url_and_a_subscription_without_events_are_pointed_out(world, mistake):
    smf = await world.producer()
    bridge = world.prepare(**at(smf.root, check_every="300ms"), subscriptions=SESSIONS)
    bridge.settings["sbi"]["public_url"] = nowhere() if mistake == "port" else bridge.url.replace("p:", "ps:")
    bridge.write()
    await bridge.start()
    status = await status_becomes(
        bridge, lambda status: warning(status, "quiet subscriptions") and warning(status, "sbi.public_url")
    )
    assert ("sbi.listen" if mistake == "port" else "needs sbi.tls") in warning(status, "sbi.public_url")
    assert warning(status, "quiet subscriptions").startswith("sessions: active, but no event has ever come")
    ran = await cli("status", "-c", bridge.config)
    assert (ran.code, "warning about sbi.public_url" in ran.out) == (0, True)
    assert await metric(bridge, "sbi_bridge_warnings", what="sbi.public_url") == 1
    assert "sbi.public_url needs a look" in bridge.log.read_text()

    # A producer that does get through ends both.
    (subscription,) = smf.subscriptions.values()
    uri = bridge.url + subscription.body["notifUri"].removeprefix(bridge.settings["sbi"]["public_url"])
    assert (await post(uri, notification("smf", established()))).status == 204
    await status_becomes(
        bridge,
        lambda status: not (warning(status, "quiet subscriptions") or warning(status, "sbi.public_url")),
    )


async def test_status_suggests_the_dialect_until_it_is_set(world):
    bridge = await world.bridge()
    await post(notif_uri(bridge), notification("smf", FROM_OAI))
    status = await status_becomes(bridge, lambda status: warning(status, "dialects"))
    assert warning(status, "dialects") == "smf looks like oai, so set producers.smf.dialect to oai"
    assert status["notifications"]["404"] == 0
    bridge.settings["producers"]["smf"]["dialect"] = "oai"
    bridge.write()
    await status_becomes(bridge, lambda status: not status["warnings"])


async def test_topic_that_cannot_be_made_shows_before_its_first_event(world, apache):
    bridge = await world.bridge(kafka={"topics": {"replication": 2}})
    status = await status_becomes(
        bridge, lambda s: any(p["what"] == "preparing the topics" for p in s["problems"])
    )
    assert "kafka.topics.replication" in json.dumps(status["problems"])
    assert (await cli("status", "-c", bridge.config)).code == 1
    assert await metric(bridge, "sbi_bridge_problems", what="preparing the topics") == 1


async def waiting(world, smf, *flags, event=None):
    config = world.prepare(**at(smf.root, api_path=smf.path), subscriptions=SESSIONS).config
    checking = asyncio.create_task(cli("check", "--connect", *flags, "-c", config))
    if event:
        await until(lambda: smf.subscriptions, "the temporary subscription")
        assert await smf.notify(event) == [204]
    return await checking


async def test_wait_shows_what_deviated_and_removes_its_subscription(world):
    smf = await world.producer()
    ran = await waiting(world, smf, "--wait", "60s", event=FROM_OAI)
    assert (ran.code, smf.subscriptions) == (0, {})
    for text in ("for smf.pdu-ses-est", "deviates from the specification at /timeStamp", "dialect to oai"):
        assert text in ran.out
    assert "1010000000001" not in ran.out


async def test_wait_in_vain_names_public_url(world):
    smf = await world.producer()
    ran = await waiting(world, smf, "--wait", "200ms")
    assert (ran.code, "sbi.public_url" in ran.out, smf.subscriptions) == (1, True, {})


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
async def test_wait_that_is_interrupted_removes_its_subscription(world, number):
    smf = await world.producer()
    config = world.prepare(**at(smf.root), subscriptions=SESSIONS).config
    process = await asyncio.create_subprocess_exec(
        *COMMAND, "check", "--connect", "--wait", "60s", "-c", config
    )
    await until(lambda: smf.subscriptions, "the temporary subscription")
    process.send_signal(number)
    assert (await process.wait(), smf.subscriptions) == (130, {})


class SlowToConfirm(SimulatedProducer):
    """It makes a subscription at once, and says so only when it is let."""

    def __init__(self):
        super().__init__("smf")
        self.may_confirm = asyncio.Event()

    async def answer(self, call):
        answer = await super().answer(call)
        if answer.status == 201:
            await self.may_confirm.wait()
        return answer


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
async def test_wait_that_is_interrupted_removes_subscriptions_not_yet_confirmed(world, number):
    smfs = {name: await world.start(SlowToConfirm()) for name in ("first", "second")}
    config = world.prepare(
        producers={name: {"api_root": smf.root} for name, smf in smfs.items()},
        subscriptions={name: {"producer": name, "events": ["PDU_SES_EST"]} for name in smfs},
    ).config
    process = await asyncio.create_subprocess_exec(
        *COMMAND, "check", "--connect", "--wait", "60s", "-c", config
    )
    await until(lambda: all(smf.subscriptions for smf in smfs.values()), "the temporary subscriptions")
    process.send_signal(number)
    for smf in smfs.values():
        smf.may_confirm.set()
        await until(lambda smf=smf: not smf.subscriptions, "the subscription's removal")
    assert await process.wait() == 130


async def test_wait_needs_a_flag_at_a_producer_that_cannot_delete(world):
    smf = await world.start(OaiSmf())
    ran = await waiting(world, smf, "--wait", "60s")
    assert (ran.code, "--leave-subscription" in ran.out, smf.subscriptions) == (1, True, {})
    ran = await waiting(world, smf, "--wait", "60s", "--leave-subscription", event=established())
    assert (ran.code, "left behind" in ran.out) == (0, True)


async def test_newer_attribute_is_passed_on_with_our_notif_uri(world):
    smf = await world.start(
        Endpoint(lambda call: json_answer(201, {}) if call.method == "POST" else Answer(501))
    )
    request = {
        "anyUeInd": True,
        "eventSubs": [{"event": "PLMN_CH", "+limits": {"most": 3, "code": "007", "text": "3", "on": True}}],
        "+bundledEventNotifyUri": "{notifUri}",
    }
    bridge = await world.bridge(
        **at(smf.root), subscriptions={"new": {"producer": "smf", "request": request}}
    )
    await row_becomes(bridge, state="active")
    sent = calls(smf, "POST")[0].json()
    assert sent["bundledEventNotifyUri"] == sent["notifUri"]
    assert sent["eventSubs"][0]["limits"] == {"most": 3, "code": "007", "text": "3", "on": True}
    assert load(bridge.config).settings.subscriptions["new"].request["bundledEventNotifyUri"] == "{notifUri}"


@pytest.mark.parametrize(
    ("status", "outcome", "detail"),
    [
        ("RELOC_NOT_ALLOWED", "INVALID", "did you mean 'RELOC_NO_ALLOWED'"),
        ("success", "INVALID", "did you mean 'SUCCESS'"),
        ("VENDOR_BUSY", "DELIVERED", ""),
    ],
)
async def test_near_miss_of_an_af_status_is_invalid(world, status, outcome, detail):
    smf = await world.start(Endpoint())
    bridge = await world.bridge(**at(smf.root))
    await post(notif_uri(bridge), notification("smf", path_change()) | {"ackUri": f"{smf.root}/ack"})
    (event,) = await world.read("smf.up-path-ch", 1)
    await world.produce("acks", {"ackToken": event["ackToken"], "ackResult": {"afStatus": status}})
    (result,) = await world.read("ack-results", 1)
    assert (result["outcome"], len(smf.calls)) == (outcome, int(outcome == "DELIVERED"))
    assert detail in (result["detail"] or "")
