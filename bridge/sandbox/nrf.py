"""A simulated NRF: registration, heartbeats, discovery and access tokens (TS 29.510)."""

import secrets
import time
import uuid
from typing import Any
from urllib.parse import parse_qsl

from yarl import URL

from bridge.config import settings
from bridge.errors import Problem
from bridge.listener.messages import Answer
from bridge.net.client import Client
from bridge.net.peer import Peer
from bridge.sandbox.function import Call, Function, json_answer
from bridge.sandbox.producer import SimulatedProducer
from bridge.services.terms import Json

_MAX_KEPT = 10_000


class SimulatedNrf(Function):
    nf_type = "NRF"

    def __init__(self, **where: Any) -> None:
        super().__init__(**where)
        self.profiles: dict[str, Json] = {}
        self.tokens: dict[str, Json] = {}  # the request that each was issued for, and when it expires
        self.watchers: dict[str, Json] = {}  # NF status subscriptions
        self.validity = 60
        self.heartbeat = 10
        self.token_lifetime = 3600

    def add(self, producer: SimulatedProducer, **more: Any) -> str:
        """List a producer. Gives its NF instance id."""
        name, url = str(uuid.uuid4()), URL(producer.root)
        numeric = producer.address.host == url.host
        service = {
            "serviceInstanceId": "1",
            "serviceName": producer.subscribing.service_name,
            "versions": [{"apiVersionInUri": "v1", "apiFullVersion": "1.3.0"}],
            "scheme": url.scheme,
            "nfServiceStatus": "REGISTERED",
            "ipEndPoints": [{"port": url.port}],
        }
        self.profiles[name] = {
            "nfInstanceId": name,
            "nfType": producer.nf_type,
            "nfStatus": "REGISTERED",
            **({"ipv4Addresses": [url.host]} if numeric else {"fqdn": url.host}),
            "nfServices": [service],
            **more,
        }
        return name

    async def answer(self, call: Call) -> Answer:
        collection, _, name = call.path.rpartition("/")
        if (call.method, call.path) == ("POST", "/oauth2/token"):
            return self._token(dict(parse_qsl(call.body.decode(errors="replace"))))
        if (call.method, call.path) == ("GET", "/nnrf-disc/v1/nf-instances"):
            return self._discover(dict(parse_qsl(call.query)))
        if call.path.startswith("/nnrf-nfm/v1/subscriptions"):
            return self._watch(call, name)
        if (
            collection == "/nnrf-nfm/v1/nf-instances"
            and call.method == "PUT"
            and len(self.profiles) < _MAX_KEPT
        ):
            status = 200 if name in self.profiles else 201
            self.profiles[name] = call.json() | {"heartBeatTimer": self.heartbeat}
            return json_answer(status, self.profiles[name], location=self.root + call.path)
        if collection != "/nnrf-nfm/v1/nf-instances" or name not in self.profiles:
            raise Problem(404, None, "no such resource")
        if call.method == "DELETE":
            del self.profiles[name]
        return json_answer(200, self.profiles[name]) if call.method == "GET" else Answer(204)

    async def announce(self, name: str) -> list[int]:
        """Tell the watchers that an instance has registered. Gives their answers."""
        body = {"event": "NF_REGISTERED", "nfInstanceUri": f"{self.root}/nnrf-nfm/v1/nf-instances/{name}"}
        client, uris = Client("NRF-simulated"), [w["nfStatusNotificationUri"] for w in self.watchers.values()]
        notification = body | {"nfProfile": self.profiles[name]}
        return [
            (await client.request(Peer(uri, settings.Peer()), "POST", uri, notification)).status
            for uri in uris
        ]

    def _watch(self, call: Call, name: str) -> Answer:
        if call.method == "POST" and len(self.watchers) < _MAX_KEPT:
            name = secrets.token_hex(8)
            self.watchers[name] = call.json() | {"subscriptionId": name}
            return json_answer(201, self.watchers[name], location=f"{self.root}{call.path}/{name}")
        if name not in self.watchers:
            raise Problem(404, "SUBSCRIPTION_NOT_FOUND", "no such resource")
        if call.method == "DELETE":
            del self.watchers[name]
        return Answer(204)

    def _discover(self, query: dict[str, str]) -> Answer:
        if not {"target-nf-type", "requester-nf-type"} <= query.keys():
            raise Problem(400, "MANDATORY_QUERY_PARAM_MISSING", "needs target-nf-type and requester-nf-type")
        found = [
            profile
            for profile in self.profiles.values()
            if profile.get("nfType") == query["target-nf-type"] and _serves(profile, query.get("dnn"))
        ]
        return json_answer(200, {"validityPeriod": self.validity, "nfInstances": found})

    def _token(self, form: dict[str, str]) -> Answer:
        if form.get("grant_type") != "client_credentials" or form.get("nfInstanceId") not in self.profiles:
            return json_answer(400, {"error": "invalid_client"})
        if len(self.tokens) >= _MAX_KEPT:
            del self.tokens[next(iter(self.tokens))]
        token = secrets.token_urlsafe(48)
        self.tokens[token] = {**form, "expires": time.time() + self.token_lifetime}
        return json_answer(
            200, {"access_token": token, "token_type": "Bearer", "expires_in": self.token_lifetime}
        )


def _serves(profile: Json, dnn: str | None) -> bool:
    slices = profile.get("smfInfo", {}).get("sNssaiSmfInfoList", [])
    served = {item["dnn"] for one in slices for item in one["dnnSmfInfoList"]}
    return dnn is None or not served or dnn in served
