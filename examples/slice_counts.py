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
    latest: dict[tuple[str, int], Event] = {}
    client = Client.from_config(more) if where == "-c" else Client(where, topic_prefix=more)
    async with client:
        async for event in client.events("PDU_SES_EST", "PDU_SES_REL", from_beginning=True, follow=False):
            session = event.key, event["pduSeId"]
            if session not in latest or event["receivedAt"] >= latest[session]["receivedAt"]:
                latest[session] = event

    slices = (event["snssai"] or {} for event in latest.values() if event["event"] == "PDU_SES_EST")
    for name, count in Counter(f"sst={s.get('sst')} sd={s.get('sd')}" for s in slices).most_common():
        print(name, count)


asyncio.run(main(*sys.argv[1:]))
