"""Faults of subscriptions that need real Kafka or real sockets to show. The model has the others."""

import json
import signal

import confluent_kafka
import pytest

from bridge.errors import Problem
from bridge.listener.messages import Answer
from bridge.sandbox.producer import SimulatedProducer
from bridge.sandbox.waiting import until
from tests.subscriptions.test_fleets import counts_become, fleet, methods, reachable, served, supi, write
from tests.support.decoding import SECRET, established
from tests.support.examples import notification
from tests.support.quirks import uris
from tests.support.topics import create
from tests.support.world import cli, post, row_becomes, status_becomes


async def test_paused_subscription_leaves_its_producer_and_its_gap_is_on_record(world):
    smf = await world.producer()
    wanted = {"producer": "smf", "events": ["PDU_SES_EST"]}
    bridge = await world.bridge(
        {"smf": {"api_root": smf.root}}, {"s": wanted}, kafka={"derived_topics": ["feed"]}
    )
    await bridge.subscribed()
    (uri,) = uris(smf)
    bridge.settings["subscriptions"]["s"] = wanted | {"paused": True}
    bridge.write()
    await until(lambda: not smf.subscriptions, "it to be deleted")
    await status_becomes(
        bridge, lambda status: status["healthy"] and status["subscriptions"][0]["state"] == "paused"
    )
    assert (await post(uri, notification("smf", established()))).status == 404
    bridge.settings["subscriptions"]["s"] = wanted
    bridge.write()
    changes = [(record["change"], record["reason"]) for record in await world.read("feed", 3)]
    assert changes == [("STARTED", "SUBSCRIBED"), ("ENDED", "PAUSED"), ("STARTED", "SUBSCRIBED")]


async def test_paused_fleet_is_one_row_and_one_gap(world):
    amf = await world.producer("amf")
    write(world, range(5))
    bridge = fleet(world, {"service": "amf", "api_root": amf.root}, kafka={"derived_topics": ["feed"]})
    await bridge.start()
    await counts_become(bridge, active=5)
    for paused, held in ((True, 0), (False, 5)):
        bridge.settings["subscriptions"]["fleet"]["paused"] = paused
        bridge.write()
        await until(lambda count=held: len(amf.subscriptions) == count, "the AMF to follow")
        status = await status_becomes(bridge, lambda status: status["healthy"])
        assert [row["state"] for row in status["subscriptions"]] == ["paused" if paused else "active"]
    assert [record["change"] for record in await world.read("feed", 2)] == ["ENDED", "STARTED"]


async def test_ue_that_left_long_ago_is_deleted_from_the_state_topic_and_stays_refused(world, apache):
    amf = await world.producer("amf")
    write(world, [1])
    bridge = fleet(world, {"service": "amf", "api_root": amf.root})
    await bridge.start()
    await counts_become(bridge, active=1)
    (uri,) = (one.body["subscription"]["eventNotifyUri"] for one in amf.subscriptions.values())
    write(world, [2])
    bridge.process.send_signal(signal.SIGHUP)
    await until(lambda: served(amf) == [supi(2)], "the edit")
    await bridge.stop()
    last = {message.key(): json.loads(message.value()) for message in world.messages("state")}
    ((key, entry),) = ((key, entry) for key, entry in last.items() if entry.get("phase") == "deleted")
    entry["serial"] = entry["more"]["serial"] = entry["serial"] + 1
    entry["more"]["at"] -= 60
    await world.produce("state", entry, key=key)
    await bridge.start()
    await until(
        lambda: any(m.key() == key and m.value() is None for m in world.messages("state")), "a tombstone"
    )
    await bridge.stop()
    await bridge.start()
    assert (await post(uri, notification("amf", reachable(1)))).status == 404


async def test_old_secret_may_not_go_while_its_subscriptions_await_deletion(world):
    class Stubborn(SimulatedProducer):
        deletes = False

        async def answer(self, call):
            return await super().answer(call) if self.deletes or call.method != "DELETE" else Answer(503)

    amf, new = await world.start(Stubborn("amf")), "the secret that follows it"
    write(world, range(3))
    bridge = fleet(world, {"service": "amf", "api_root": amf.root}, secret=[SECRET, new])
    await bridge.start()
    await counts_become(bridge, active=3)
    bridge.settings["secret"] = [new, SECRET]
    bridge.write()
    await until(lambda: methods(amf)["DELETE"] >= 6, "each to get a successor")
    last_step = world.prepare(
        bridge.settings["producers"], bridge.settings["subscriptions"], secret=new, sbi=bridge.settings["sbi"]
    )
    last_step.write()

    async def check():
        return await cli("check", "-c", last_step.config, "--replacing", bridge.config)

    assert "old subscriptions of fleet await deletion" in (await check()).out
    amf.deletes = True
    await until(lambda: len(amf.subscriptions) == 3, "the old ones to go")
    assert (await check()).code == 0


@pytest.mark.parametrize(
    ("cause", "detail"), [(None, "no matching PDU sessions found"), ("PDU_SESSION_NOT_SERVED_BY_UPF", "")]
)
async def test_upf_that_has_no_session_yet_is_waited_for(world, cause, detail):
    class Empty(SimulatedProducer):
        async def answer(self, call):
            raise Problem(403 if cause else 404, cause, detail)

    upf = await world.start(Empty("upf"))
    wanted = {"producer": "upf", "events": ["USER_DATA_USAGE_MEASURES"]}
    bridge = await world.bridge({"upf": {"service": "upf", "api_root": upf.root}}, {"usage": wanted})
    await row_becomes(bridge, state="waiting", healthy=True)


async def test_sighup_asks_again_for_what_was_refused(world):
    amf = await world.producer("amf")
    amf.path = "/elsewhere"
    write(world, [1])
    bridge = fleet(world, {"service": "amf", "api_root": amf.root})
    await bridge.start()
    await counts_become(bridge, refused=1)
    amf.path = amf.subscribing.path
    bridge.process.send_signal(signal.SIGHUP)
    await counts_become(bridge, active=1)


async def test_producers_wrong_clock_is_named(world):
    amf = await world.producer("amf")
    amf.lifetime = -3000  # as one of ten minutes looks, at an AMF that is an hour behind
    amf._expire = lambda: None
    write(world, [1])
    bridge = fleet(world, {"service": "amf", "api_root": amf.root})
    await bridge.start()
    await status_becomes(bridge, lambda status: "3000 s behind ours" in json.dumps(status["warnings"]))


async def test_leaders_group_shows_no_lag(world, apache):
    bridge = await world.bridge()
    await status_becomes(bridge, lambda status: status["leader"])
    reader = confluent_kafka.Consumer(
        {"bootstrap.servers": world.servers, "group.id": f"{world.prefix}.leader"}
    )
    world.callback(reader.close)
    state = confluent_kafka.TopicPartition(f"{world.prefix}.state", 0)
    await until(
        lambda: 0 < reader.committed([state], 10)[0].offset == reader.get_watermark_offsets(state, 10)[1],
        "no lag",
    )


async def test_immediate_reports_keep_their_ids_while_one_of_their_topics_is_missing(world, admin):
    smf = await world.producer()
    smf.current = [
        established(),
        {**established(), "event": "PLMN_CH", "plmnId": {"mcc": "001", "mnc": "01"}},
    ]
    await create(admin, world, "state", **{"cleanup.policy": "compact"})
    await create(admin, world, "smf.pdu-ses-est")
    wanted = {
        "eventSubs": [{"event": "PDU_SES_EST"}, {"event": "PLMN_CH"}],
        "anyUeInd": True,
        "ImmeRep": True,
    }
    await world.bridge(
        {"smf": {"api_root": smf.root}},
        {"s": {"producer": "smf", "request": wanted}},
        kafka={"create_topics": False, "timeout": "1s"},
        spool={"enabled": False},
    )
    await world.read("smf.pdu-ses-est", 2)
    await create(admin, world, "smf.plmn-ch")
    await world.read("smf.plmn-ch", 1)
    assert len({record["eventId"] for record in await world.read("smf.pdu-ses-est")}) == 1
