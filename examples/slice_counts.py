"""Prints how many PDU sessions each slice has now: python slice_counts.py -c bridge.yaml

In place of a configuration it takes HOST:PORT [PREFIX].
"""

import asyncio
import sys
from collections import Counter

from bridge.client import Client, Event


async def main(where: str, more: str = "sbi") -> None:
    # Order holds within a topic, not across two, so each session's latest event decides.
    # That also makes a record that was delivered twice harmless.
    latest: dict[tuple[str, str, int], Event] = {}
    lost: list[Event] = []
    client = Client.from_config(more) if where == "-c" else Client(where, topic_prefix=more)
    async with client:
        async for event in client.events(
            "PDU_SES_EST", "PDU_SES_REL", "feed", from_beginning=True, follow=False
        ):
            if event.topic == "feed":
                lost += (
                    [event] if event["change"] == "LOST" and event["producerRestarted"] is not False else []
                )
                continue
            session = event["producer"], event.key, event["pduSeId"]
            if session not in latest or event["receivedAt"] >= latest[session]["receivedAt"]:
                latest[session] = event

    # An SMF that restarts releases nothing. The feed topic shows when that happened.
    def is_open(event: Event) -> bool:
        own = (
            loss
            for loss in lost
            if all(loss[key] == event[key] for key in ("subscription", "producerInstance"))
        )
        return event["event"] == "PDU_SES_EST" and all(
            loss["receivedAt"] < event["receivedAt"] for loss in own
        )

    slices = (event["snssai"] or {} for event in latest.values() if is_open(event))
    for name, count in Counter(f"sst={s.get('sst')} sd={s.get('sd')}" for s in slices).most_common():
        print(name, count)


asyncio.run(main(*sys.argv[1:]))
