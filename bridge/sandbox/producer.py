"""A simulated SMF or AF that follows TS 29.508 or TS 29.517."""

import asyncio
import json
import time
import uuid
from collections import Counter, deque
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from pydantic import TypeAdapter, ValidationError
from yarl import URL

from bridge.config import settings
from bridge.errors import BridgeError, Problem
from bridge.listener.messages import Answer
from bridge.models.shapes import models_of
from bridge.models.times import to_micros, to_text
from bridge.sandbox.function import Call, Function, json_answer
from bridge.sbi.client import Client, Peer
from bridge.services import APIS
from bridge.services.api import NOT_CONFIGURED, Json

_MAX_SUBSCRIPTIONS = 10_000
_REMEMBERED = 1000


@dataclass
class Subscription:
    body: Json
    expires: float | None = None
    reports: int = 0
    muted: deque[Json] = field(default_factory=lambda: deque(maxlen=_REMEMBERED))


class SimulatedProducer(Function):
    def __init__(self, service: str = "smf", **where: Any) -> None:
        super().__init__(**where)
        self.api = APIS[service]
        assert self.api.subscribing
        self.how = self.api.subscribing
        self.nf_type, self.path = self.how.nf_type, self.how.path
        self.subscriptions: dict[str, Subscription] = {}
        self.lifetime: float | None = None  # the longest that it grants
        self.features = 2**40 - 1  # that it supports
        self.current: list[Json] = []  # what an immediate report holds
        self.towards = settings.Peer()  # how it reaches notifUris
        self.sent: Counter[str] = Counter()  # events, by name
        self.notifications: deque[Json] = deque(maxlen=_REMEMBERED)
        self.acks: deque[Json] = deque(maxlen=_REMEMBERED)
        self.acks_asked = 0
        self._awaited: dict[str, asyncio.Future[Json]] = {}
        self._client = Client(f"{self.nf_type}-simulated")
        self._request: TypeAdapter[Json] = TypeAdapter(models_of(service).REQUEST)

    async def answer(self, call: Call) -> Answer:
        self._expire()
        collection, _, name = call.path.rpartition("/")
        if call.method == "POST" and collection == "/acks" and name in self._awaited:
            self.acks.append(call.json())
            self._awaited.pop(name).set_result(call.json())
            return Answer(204)
        if call.method == "POST" and call.path == f"{self.path}/subscriptions":
            if len(self.subscriptions) >= _MAX_SUBSCRIPTIONS:
                raise Problem(503, "NF_CONGESTION", "too many subscriptions")
            name = self.new_id()
            return json_answer(201, self._store(name, call.json()), location=f"{self.root}{call.path}/{name}")
        if collection != f"{self.path}/subscriptions" or name not in self.subscriptions:
            raise Problem(404, "SUBSCRIPTION_NOT_FOUND", "no such resource")
        if call.method == "GET":
            return json_answer(200, self.subscriptions[name].body)
        if call.method == "PUT":
            return json_answer(200, self._store(name, call.json()))
        if call.method == "DELETE":
            del self.subscriptions[name]
            return Answer(204)
        raise Problem(405, None, "not allowed", headers=[("allow", "GET, PUT, DELETE")])

    def new_id(self) -> str:
        return str(uuid.uuid4())

    def _store(self, name: str, body: Any) -> Json:
        how = self.how
        if not isinstance(body, dict) or not all(
            isinstance(body.get(key), str) for key in ("notifId", "notifUri")
        ):
            raise Problem(400, "MANDATORY_IE_MISSING", "needs notifId and notifUri")
        try:
            self._request.validate_python(
                {key: value for key, value in body.items() if key not in NOT_CONFIGURED}
            )
        except ValidationError as error:
            raise Problem(400, "MANDATORY_IE_INCORRECT", str(error.errors()[0]["loc"])) from None
        for _, message in how.violations(body):
            raise Problem(400, "MANDATORY_IE_INCORRECT", message)
        options = how.reporting(body)
        ends = [to_micros(options[how.expiry_at]) / 1e6] if how.expiry_at in options else []
        expires = min(ends + ([time.time() + self.lifetime] if self.lifetime else []), default=None)
        if expires:
            options[how.expiry_at] = to_text(expires)
        if how.mask_at in body:
            body[how.mask_at] = f"{int(body[how.mask_at] or '0', 16) & self.features:X}"
        if self.api.name == "smf":
            body["subId"] = name
        subscription = self.subscriptions.setdefault(name, Subscription(body))
        subscription.body, subscription.expires = body, expires
        reports = []
        if options.get("notifFlag") != "DEACTIVATE":
            reports = list(subscription.muted)
            subscription.muted.clear()
        if options.get("ImmeRep") or options.get("immRep"):
            reports += [event for event in self.current if self._covers(body, event)]
        if reports:
            self._reported(name, reports)
        return {**body, self.api.events_at: reports} if reports else body

    def _expire(self) -> None:
        for name, subscription in list(self.subscriptions.items()):
            if subscription.expires and subscription.expires <= time.time():
                del self.subscriptions[name]

    def _covers(self, body: Json, event: Json) -> bool:
        name = event.get("event", "UPF_EVENT")
        wanted = next((one for one in body[self.how.events_at] if one["event"] == name), None)
        if wanted is None or event.get("dnaiChgType", "") not in wanted.get("dnaiChgType", "EARLY_LATE"):
            return False
        return all(
            event.get(key, body[key]) == body[key] for key in body.keys() & {"supi", "gpsi", "dnn", "snssai"}
        )

    def _reported(self, name: str, events: list[Json]) -> None:
        subscription = self.subscriptions[name]
        options = self.how.reporting(subscription.body)
        self.sent.update(event.get("event") or event["eventType"] for event in events)
        subscription.reports += 1
        if subscription.reports == (
            1 if options.get("notifMethod") == "ONE_TIME" else options.get("maxReportNbr")
        ):
            del self.subscriptions[name]

    async def notify(self, event: Json, ack_uri: str | None = None) -> list[int]:
        """Report an event to each subscription that covers it. Gives the answers, with 0 for none."""
        self._expire()
        posts = []
        for name, subscription in list(self.subscriptions.items()):
            if not self._covers(subscription.body, event):
                continue
            if self.how.reporting(subscription.body).get("notifFlag") in ("DEACTIVATE", "RETRIEVAL"):
                subscription.muted.append(event)
                continue
            api = self.api if "event" in event else APIS["upf"]  # the UPF would post this itself
            body = {api.notif_id_at: subscription.body["notifId"], api.events_at: [event]}
            self._reported(name, [event])
            posts.append(
                self._post(subscription.body["notifUri"], body | ({"ackUri": ack_uri} if ack_uri else {}))
            )
        return list(await asyncio.gather(*posts))

    async def relocate(self, event: Json, patience: float = 10) -> Json | None:
        """Report a path change and hold it until the ack comes. Gives the AckOfNotify, or None."""
        name = self.new_id()
        ack = self._awaited[name] = asyncio.get_running_loop().create_future()
        try:
            if await self.notify(event, f"{self.root}/acks/{name}"):
                self.acks_asked += 1
                await asyncio.wait([ack], timeout=patience)
            return ack.result() if ack.done() else None
        finally:
            self._awaited.pop(name, None)

    async def _post(self, uri: str, body: Json) -> int:
        """Like the real ones, it never sends a notification twice."""
        self.notifications.append(body)
        with suppress(BridgeError, ValueError):
            peer = Peer(str(URL(uri).origin()), self.towards)
            return (await self._client.request(peer, "POST", uri, json.dumps(body).encode())).status
        return 0
