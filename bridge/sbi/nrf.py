"""The NRF (TS 29.510): our registration, access tokens, and discovery."""

import asyncio
import hashlib
import ipaddress
import json
from typing import Any
from urllib.parse import quote, urlencode
from uuid import UUID

from yarl import URL

from bridge.config.settings import Settings
from bridge.errors import BridgeError, Transient
from bridge.health import Health
from bridge.logs import log
from bridge.sbi.client import Client, Peer, Reply
from bridge.sbi.oauth import FORM, AccessToken
from bridge.services.api import Json, Subscribing

_HEARTBEAT = 10
_PATCH = {"content-type": "application/json-patch+json"}
_STILL_HERE = [{"op": "replace", "path": "/nfStatus", "value": "REGISTERED"}]


def instance_id(settings: Settings) -> str:
    """Replicas are one NF instance, so each must arrive at the same id. Some NRFs insist on version 4."""
    if settings.nrf and settings.nrf.instance_id:
        return str(settings.nrf.instance_id)
    digest = hashlib.sha256(f"{settings.sbi.public_url} {settings.kafka.topic_prefix}".encode()).digest()
    return str(UUID(bytes=digest[:16], version=4))


class Nrf:
    def __init__(self, client: Client, settings: Settings) -> None:
        assert settings.nrf
        self.options = settings.nrf
        self.health = Health("the NRF registration")
        self._client = client
        self._id = instance_id(settings)
        self._address = self.options.address or URL(settings.sbi.public_url).host or ""
        self._url = f"{self.options.api_root}/nnrf-nfm/v1/nf-instances/{self._id}"
        self._anonymous = Peer(self.options.api_root, self.options)
        self._management, self._discovery = (
            Peer(
                self.options.api_root,
                self.options,
                self.access("NRF", scope) if self.options.oauth2 else None,
            )
            for scope in ("nnrf-nfm", "nnrf-disc")
        )
        self._registered = not self.options.registers
        self._registering = asyncio.Lock()
        self._interval = float(_HEARTBEAT)

    async def stay_registered(self) -> None:
        while self.options.registers:
            try:
                await (self._heartbeat() if self._registered else self.register())
                self.health.worked()
            except BridgeError as error:
                self.health.failed(error)
                await asyncio.sleep(max(min(self._interval, 3), error.retry_after))
            else:
                await asyncio.sleep(self._interval * 0.7)

    async def register(self) -> None:
        """Do nothing if we are registered. It goes with no token, since a token needs a registration."""
        async with self._registering:
            if self._registered:
                return
            reply = await self._client.request(self._anonymous, "PUT", self._url, self._profile())
            self._take(reply)
            self._registered = True
            log.info("registered at the NRF", nf_instance_id=self._id, heartbeat=self._interval)

    async def deregister(self) -> None:
        reply = await self._client.request(self._management, "DELETE", self._url)
        if not reply.ok and reply.status != 404:
            raise reply.failure()

    async def _heartbeat(self) -> None:
        reply = await self._client.request(self._management, "PATCH", self._url, _STILL_HERE, _PATCH)
        if reply.status == 404:
            self._registered = False
            await self.register()
        else:
            self._take(reply)

    def _take(self, reply: Reply) -> None:
        if not reply.ok:
            raise reply.failure()
        timer = reply.json().get("heartBeatTimer")
        if type(timer) is int and timer > 0:
            self._interval = min(timer, 3600)

    def _profile(self) -> Json:
        profile: Json = {
            "nfInstanceId": self._id,
            "nfInstanceName": "sbi-bridge",
            "nfType": self.options.nf_type,
            "nfStatus": "REGISTERED",
            "heartBeatTimer": _HEARTBEAT,
        }
        try:
            profile[f"ipv{ipaddress.ip_address(self._address).version}Addresses"] = [self._address]
        except ValueError:
            profile["fqdn"] = self._address
        if self.options.plmns:
            profile["plmnList"] = [{"mcc": plmn[:3], "mnc": plmn[4:]} for plmn in self.options.plmns]
        return profile

    def access(self, nf_type: str, scope: str, instance: str | None = None) -> AccessToken:
        form = {
            "grant_type": "client_credentials",
            "nfInstanceId": self._id,
            "nfType": self.options.nf_type,
            "targetNfType": nf_type,
            "scope": scope,
        } | ({"targetNfInstanceId": instance} if instance else {})

        async def post() -> Reply:
            await self.register()
            url = f"{self.options.api_root}/oauth2/token"
            return await self._client.request(self._anonymous, "POST", url, urlencode(form).encode(), FORM)

        async def ask() -> Reply:
            reply = await post()
            if reply.status in (400, 401, 403, 404) and self.options.registers:  # it may have forgotten us
                self._registered = False
                reply = await post()
            return reply

        return AccessToken(ask)

    async def discover(self, how: Subscribing, query: dict[str, Any]) -> Json:
        """A SearchResult. The service is not named in the query: some SMFs serve it and do not list it."""
        await self.register()
        wanted = {"target-nf-type": how.nf_type, "requester-nf-type": self.options.nf_type}
        wanted |= {name: _parameter(value) for name, value in query.items()}
        url = f"{self.options.api_root}/nnrf-disc/v1/nf-instances?{urlencode(wanted, quote_via=quote)}"
        reply = await self._client.request(self._discovery, "GET", url)
        if not reply.ok:
            raise reply.failure()
        if not {"nfInstances", "validityPeriod"} & reply.json().keys():
            raise Transient(f"answered {reply.status} with no SearchResult")
        return reply.json()


def _parameter(value: Any) -> str:
    """TS 29.501 §5.3.13: simple lists are separated by commas, and objects are JSON."""
    if isinstance(value, list) and all(isinstance(item, str) for item in value):
        return ",".join(value)
    return value if isinstance(value, str) else json.dumps(_typed(value), separators=(",", ":"))


def _typed(value: Any, name: str = "") -> Any:
    """The configuration gives every value as text. In slices, PLMNs and areas only `sst` is a number."""
    if isinstance(value, dict):
        return {key: _typed(item, key) for key, item in value.items()}
    if isinstance(value, list):
        return [_typed(item) for item in value]
    return int(value) if name == "sst" and str(value).isdecimal() else value
