"""An edge application that agrees to relocations: python edge_app.py -c bridge.yaml

In place of a configuration it takes HOST:PORT [PREFIX].
"""

import asyncio
import sys
from functools import partial

from bridge.client import Client, Event


async def relocate(client: Client, event: Event) -> None:
    # Move the UE's state to the new site here. The SMF holds the new path until the ack comes.
    if event["ackToken"]:
        route = {"dnai": event["targetDnai"], "routeProfId": "low-latency"} if event["targetDnai"] else None
        result = await client.ack(event["ackToken"], {"afStatus": "SUCCESS", "trafficRoute": route})
        print(f"{event['sourceDnai']} -> {event['targetDnai']}: {result.outcome}", flush=True)


async def main(where: str, more: str = "sbi") -> None:
    client = Client.from_config(more) if where == "-c" else Client(where, topic_prefix=more)
    async with client:
        # Relocations run side by side. One that is interrupted is offered again at the next start.
        await client.for_each(
            partial(relocate, client), "UP_PATH_CH", group=f"{client.topic_prefix}-edge-app"
        )


asyncio.run(main(*sys.argv[1:]))
