"""The `feed` topic."""

import time

from bridge.sandbox.waiting import until
from tests.support.world import cli, row_becomes


async def test_feed_tells_each_change_of_coverage_once(world):
    smf = await world.producer()
    smf.lifetime = 2
    bridge = await world.bridge(
        {"smf": {"api_root": smf.root, "check_every": "100ms"}},
        {"sessions": {"producer": "smf", "events": ["PDU_SES_EST"]}},
        kafka={"derived_topics": ["feed"]},
    )
    await until(
        lambda: any(call.method == "PUT" for call in smf.calls), "a renewal, which changes no coverage"
    )
    smf.lifetime, read_at = None, time.time()
    await until(lambda: sum(call.at > read_at for call in smf.calls) > 2, "more checks")
    smf.subscriptions.clear()
    forgot_at = time.time()
    await world.read("feed", 3)
    bridge.settings["subscriptions"]["sessions"] |= {"events": ["PDU_SES_EST", "PLMN_CH"], "silence": "2s"}
    bridge.write()
    await world.read("feed", 6)
    await row_becomes(bridge, state="active")
    await bridge.stop()
    assert (await cli("unsubscribe", "-c", bridge.config)).code == 0

    records = await world.read("feed")
    assert [(r["change"], r["reason"]) for r in records[:6] + records[-1:]] == [
        *(
            ("STARTED", "SUBSCRIBED"),
            ("LOST", "NOT_FOUND"),
            ("STARTED", "SUBSCRIBED"),
            ("STARTED", "RECONFIGURED"),
        ),
        *(("LOST", "SILENT"), ("STARTED", "SUBSCRIBED"), ("ENDED", "REMOVED")),
    ]
    lost = records[1]
    assert read_at < lost["lastConfirmedAt"].timestamp() < forgot_at + 0.1
    assert (lost["producerRestarted"], lost["_key"], lost["producer"]) == (None, "sessions", "smf")
    assert len({record["eventId"] for record in records}) == len(records)
