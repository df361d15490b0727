"""The simulated core keeps to the specification, and the demo runs."""

import os

import pytest

from bridge.listener.messages import Answer
from bridge.sandbox.core import SimulatedCore
from tests.support import openapi
from tests.support.quirks import Endpoint
from tests.support.world import cli, post


async def test_all_that_the_simulated_core_sends_is_valid(world):
    openapi.require()
    core = await world.enter_async_context(SimulatedCore(3))
    sink = await world.start(Endpoint())
    usage = {"event": "UPF_EVENT", "upfEvents": [{"type": "USER_DATA_USAGE_MEASURES"}]}
    names = ["PDU_SES_EST", "PDU_SES_REL", "QFI_ALLOC", "QOS_MON", "RAT_TY_CH", "UP_PATH_CH"]
    for producer, events, kind in (
        (core.smf, names, (openapi.SMF, "NsmfEventExposure")),
        (core.af, ["UE_COMM", "SVC_EXPERIENCE"], (openapi.AF, "AfEventExposureSubsc")),
    ):
        request = producer.how.short_form(events) | {"notifId": "n", "notifUri": sink.root}
        request.get("eventSubs", []).append(usage)
        producer.lifetime = 600
        created = await post(f"{producer.root}{producer.path}/subscriptions", request)
        openapi.check(created.json(), *kind)
        openapi.check((await post(created.headers["location"], None, method="GET")).json(), *kind)
        openapi.check(
            (await post(f"{producer.root}{producer.path}/subscriptions", {})).json(),
            openapi.COMMON,
            "ProblemDetails",
        )

    async def acknowledge(call):
        if uri := call.json().get("ackUri"):
            await post(uri, {"notifId": "n", "ackResult": {"afStatus": "SUCCESS"}})
        return Answer(204)

    sink.reply = acknowledge
    await core.play(rate=500, steps=90)
    assert len(core.smf.sent + core.af.sent) == 9
    assert len(core.smf.acks) == core.smf.acks_asked > 0
    for body in core.smf.notifications:
        kind = (
            (openapi.SMF, "NsmfEventExposureNotification")
            if "eventNotifs" in body
            else (openapi.UPF, "NotificationData")
        )
        openapi.check(body, *kind)
    for body in core.af.notifications:
        openapi.check(body, openapi.AF, "AfEventExposureNotif")
    for profile in core.nrf.profiles.values():
        openapi.check(profile, "TS29510_Nnrf_NFManagement.yaml", "NFProfile")


@pytest.mark.parametrize("own_broker", [False, True])
async def test_demo_receives_all_that_was_sent(kafka, tmp_path, own_broker):
    with_no_java = os.environ | {"PATH": str(tmp_path), "SBI_BRIDGE_KAFKA": ""}
    for _ in range(1 + own_broker):  # the second finds the first one's records and state
        ran = await cli("demo", *(["--kafka", kafka.servers] if own_broker else []), env=with_no_java)
        assert ran.code == 0, ran.out + ran.err
    assert ("Kafka:  yours" if own_broker else "Kafka:  librdkafka's built-in cluster") in ran.out
    for shown in (
        "smf.pdu-ses-est",
        "af.ue-comm",
        "upf.user-data",
        "DELIVERED",
        "Sent 48 events, received 48",
    ):
        assert shown in ran.out
