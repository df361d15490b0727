"""The plain way to do the job: aiohttp, pydantic, fastavro and one aiokafka `send()` per event.

It has the bridge's schemas, acks=all, idempotence, compression and event loop.
It has no repairs, spool or metrics.
"""

import asyncio
import io
import ssl
import sys
import uuid
from datetime import UTC, datetime

import fastavro
import uvloop
from aiohttp import web
from aiokafka import AIOKafkaProducer
from pydantic import BaseModel, Field, ValidationError

from bridge.avro import catalog


class Snssai(BaseModel):
    sst: int = Field(ge=0, le=255)
    sd: str | None = Field(None, pattern="^[A-Fa-f0-9]{6}$")


class Event(BaseModel):
    event: str
    timeStamp: datetime
    supi: str
    gpsi: str | None = None
    pduSeId: int | None = Field(None, ge=0, le=255)
    dnn: str | None = None
    snssai: Snssai | None = None
    pduSessType: str | None = None
    ipv4Addr: str | None = Field(None, pattern=r"^[0-9]{1,3}(\.[0-9]{1,3}){3}$")
    dnaiChgType: str | None = None
    sourceDnai: str | None = None
    targetDnai: str | None = None
    ulDelays: list[int] | None = None
    dlDelays: list[int] | None = None
    ratType: str | None = None
    accType: str | None = None


class Notification(BaseModel):
    notifId: str
    eventNotifs: list[Event]


async def main(servers: str, prefix: str, port: str, *certificate_and_key: str) -> None:
    producer = AIOKafkaProducer(
        bootstrap_servers=servers, acks="all", enable_idempotence=True, compression_type="snappy"
    )
    await producer.start()

    async def notify(request: web.Request) -> web.Response:
        try:
            notification = Notification.model_validate_json(await request.read())
        except ValidationError:
            return web.Response(status=400)
        origin = {
            "receivedAt": datetime.now(UTC),
            "producer": "smf",
            "subscription": "in",
            "notifId": notification.notifId,
        }
        deliveries = []
        for event in notification.eventNotifs:
            schema, value = catalog.for_topic(f"smf.{event.event.lower().replace('_', '-')}"), io.BytesIO()
            value.write(catalog.SINGLE_OBJECT + schema.fingerprint)
            fastavro.schemaless_writer(
                value, schema.parsed, event.model_dump() | origin | {"eventId": str(uuid.uuid4())}
            )
            deliveries.append(
                await producer.send(f"{prefix}.{schema.topic}", value.getvalue(), event.supi.encode())
            )
        for delivery in deliveries:
            await delivery
        return web.Response(status=204)

    application = web.Application()
    application.router.add_post("/{path:.*}", notify)
    runner = web.AppRunner(application, access_log=None)
    await runner.setup()
    context = None
    if certificate_and_key:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(certificate_and_key[0], certificate_and_key[1])
    await web.TCPSite(runner, "127.0.0.1", int(port), backlog=1024, ssl_context=context).start()
    await asyncio.Event().wait()


uvloop.run(main(*sys.argv[1:]))
