"""The simulated core keeps to the specification, and the demo runs."""

import os
import re
import time
import uuid

import pytest

from bridge.listener.messages import Answer
from bridge.sandbox.core import SimulatedCore
from bridge.sandbox.process import COMMAND
from tests.support import openapi
from tests.support.quirks import Endpoint
from tests.support.world import post, run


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
        request = producer.subscribing.short_form(events) | {"notifId": "n", "notifUri": sink.root}
        request[producer.subscribing.mask_at] = "FFFFFFFF"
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

    for producer, events in (
        (core.amf, ["REGISTRATION_STATE_REPORT", "LOCATION_REPORT"]),
        (core.upf, [usage["upfEvents"][0]["type"]]),
    ):
        api = producer.subscribing
        request = api.body(api.short_form(events), "n", sink.root, str(uuid.uuid4()), time.time())
        created = await post(f"{producer.root}{producer.path}{api.collection}", request)
        openapi.check(
            created.json(), producer.api.openapi_file, api.request_type.replace("Create", "Created")
        )

    async def acknowledge(call):
        if uri := call.json().get("ackUri"):
            await post(uri, {"notifId": "n", "ackResult": {"afStatus": "SUCCESS"}})
        return Answer(204)

    sink.reply = acknowledge
    await core.play(rate=500, steps=120)
    assert len(core.smf.sent + core.af.sent + core.amf.sent) == 11
    assert len(core.smf.acks) == core.smf.acks_asked > 0
    for body in core.smf.notifications:
        kind = (
            (openapi.SMF, "NsmfEventExposureNotification")
            if "eventNotifs" in body
            else (openapi.UPF, "NotificationData")
        )
        openapi.check(body, *kind)
    for producer in (core.af, core.amf, core.upf):
        assert producer.notifications
        for body in producer.notifications:
            openapi.check(body, producer.api.openapi_file, producer.api.notification_type)
    for profile in core.nrf.profiles.values():
        openapi.check(profile, "TS29510_Nnrf_NFManagement.yaml", "NFProfile")


@pytest.mark.parametrize("own_broker", [False, True])
async def test_demo_receives_all_that_was_sent(kafka, tmp_path, own_broker):
    with_no_java = os.environ | {"PATH": str(tmp_path), "SBI_BRIDGE_KAFKA": ""}
    for _ in range(1 + own_broker):  # the second finds the first one's records and state
        ran = await run(
            *COMMAND, "demo", *(["--kafka", kafka.servers] if own_broker else []), env=with_no_java
        )
        assert ran.code == 0, ran.out + ran.err
    assert ("Kafka:  yours" if own_broker else "Kafka:  librdkafka's built-in cluster") in ran.out
    for shown in (
        "smf.pdu-ses-est",
        "af.ue-comm",
        "upf.user-data",
        "DELIVERED",
        "amf.location-report",
    ):
        assert shown in ran.out
    assert re.search(r"Sent ([56]\d) events, received \1\.", ran.out)  # a slow ack changes whose turn it is
