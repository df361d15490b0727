"""Carries out one step of the plan at a producer, and saves the outcome."""

import random
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace
from typing import Any

import tenacity

from bridge.errors import BridgeError, Problem, Transient
from bridge.events.source import Source
from bridge.events.tokens import Tokens
from bridge.listener.ingest import Ingest
from bridge.logs import log
from bridge.sbi.client import Peer, Reply
from bridge.sbi.core import Core
from bridge.services import APIS
from bridge.subscriptions.planning import answers, transitions
from bridge.subscriptions.planning.state import Entry, Resource
from bridge.subscriptions.planning.wanted import Wanted
from bridge.subscriptions.store import Store
from bridge.tasks import backoff

_GONE = (404, 410)
_NOT_SUPPORTED = (*_GONE, 405, 501)
_PERSISTENCE = 30.0


@dataclass(frozen=True)
class Means:
    """What every action needs."""

    core: Core
    tokens: Tokens
    store: Store
    ingest: Ingest
    leading: Callable[[], bool]
    public_url: str


class NotLeading(Exception):
    """This replica lost the lead between planning a request and sending it."""


class Actions:
    """For one wanted subscription. Each action raises BridgeError only if its outcome could not be saved."""

    def __init__(self, means: Means, wanted: Wanted) -> None:
        self._means = means
        self._wanted = wanted
        self._api = APIS[wanted.source.service]
        assert self._api.subscribing
        self._how = self._api.subscribing
        self._log = log.bind(subscription=wanted.source.subscription, producer=wanted.source.producer)

    async def create(self, entry: Entry, reason: str, doubtful: bool = False) -> None:
        wanted, tokens = self._wanted, self._means.tokens
        entry = await self._means.store.save(transitions.intended(entry, time.time()))
        source = replace(wanted.source, generation=entry.attempt, instance=self._instance(entry))
        body, asked_at = self._body(source), time.time()
        try:
            for path in wanted.paths:
                reply = await self._request(source, "POST", f"{source.root}{path}/subscriptions", body)
                if reply.status not in _NOT_SUPPORTED:
                    break
            url = answers.created_url(reply, self._how, self._peer(source))
        except BridgeError as error:
            return await self._failed(entry, error)
        old = Resource.open(tokens, entry.resource)
        if old is None or old.url != url:  # the same URL again means that the old one is no more
            entry = transitions.abandoned(entry, doubtful)
        sealed = _resource(url, body, source).seal(tokens) if url else None
        await self._confirmed(
            transitions.created(entry, wanted, sealed, source.instance, asked_at), reply, source
        )
        self._log.info("subscribed", api_root=source.root, reason=reason)
        return None

    async def put(self, entry: Entry, reason: str, renewing: bool) -> None:
        resource = Resource.open(self._means.tokens, entry.resource)
        if resource is None:
            return await self.create(entry, reason)
        source = replace(self._wanted.source, generation=entry.generation, instance=entry.instance)
        body, asked_at = self._body(source), time.time()
        try:
            if entry.readable and self._is_lost(
                await self._request(source, "GET", resource.url), resource, source
            ):
                return await self._lost(entry, configured_anew=not renewing)
            reply = await self._request(source, "PUT", resource.url, body)
            if not reply.ok and reply.status not in _NOT_SUPPORTED:
                raise reply.failure()
        except BridgeError as error:
            return await self._failed(entry, error)
        expiry = answers.grant(reply, self._how).expiry
        if not reply.ok or (renewing and expiry is not None and expiry <= (entry.expiry or 0)):
            if reply.ok:
                await self._publish(reply, source)
            return await self.create(entry, f"{reason}, and PUT did not help")
        sealed = _resource(reply.url if reply.moved else resource.url, body, source).seal(self._means.tokens)
        entry = entry.but(resource=sealed, confirmed_at=entry.confirmed_at if renewing else asked_at)
        await self._confirmed(entry, reply, source)
        self._log.info("renewed" if renewing else "replaced", reason=reason)
        return None

    async def check(self, entry: Entry) -> float:
        """Read the subscription. Gives the seconds until it should be read again."""
        resource, pause = Resource.open(self._means.tokens, entry.resource), self._wanted.check_every
        source = replace(self._wanted.source, generation=entry.generation, instance=entry.instance)
        if resource is None:
            await self._lost(entry)
            return 0
        try:
            reply = await self._request(source, "GET", resource.url)
            if entry.readable and self._is_lost(reply, resource, source):
                await self._lost(entry)
                return 0
            if not reply.ok and (entry.readable or isinstance(reply.failure(), Transient)):
                raise reply.failure()
        except BridgeError as error:
            checked = entry.but(check_error=str(error))
            pause = max(pause if entry.readable else min(pause, 2), error.retry_after)
            if entry.check_error is None:
                self._log.warning("a subscription could not be checked", error=str(error))
        else:
            checked = self._read(entry, reply, resource, source)
        if checked != entry:
            await self._means.store.save(checked)
        return pause

    def _read(self, entry: Entry, reply: Reply, resource: Resource, source: Source) -> Entry:
        # Only a producer that has once found this subscription is believed when it says 404.
        entry = entry.but(readable=reply.ok and not self._is_lost(reply, resource, source), check_error=None)
        if not entry.readable:
            self._log.info("the producer cannot read subscriptions back; set `silence` to notice a loss")
            return entry
        if reply.moved:
            entry = entry.but(resource=replace(resource, url=reply.url).seal(self._means.tokens))
        expiry = answers.grant(reply, self._how).expiry
        if expiry is not None and expiry != entry.expiry:
            entry = transitions.expiring(entry, self._wanted, expiry, time.time())
        return entry

    def _is_lost(self, reply: Reply, resource: Resource, source: Source) -> bool:
        # It may hold the notifUri of a PUT whose answer never reached us.
        ours = (resource.notif_uri, self._body(source)["notifUri"])
        return reply.status in _GONE or all(answers.is_another(reply, uri) for uri in ours)

    async def _confirmed(self, entry: Entry, reply: Reply, source: Source) -> None:
        grant, now = answers.grant(reply, self._how), time.time()
        if not reply.body and entry.expiry and entry.renew_at:
            # No word on the new expiry: assume the lifetime of last time, until a GET says better.
            grant = replace(grant, expiry=now + transitions.lifetime(entry))
        entry = transitions.granted(entry, self._wanted, grant, now)
        await self._publish(reply, source)
        try:
            await self._means.store.save(entry)
        except Transient:
            await _persist(lambda: self._save_if_leading(entry))
        if entry.ungranted:
            self._log.warning(
                "the producer did not grant the feature of some events, and may not send them",
                events=list(entry.ungranted),
                granted=entry.features,
            )

    async def _save_if_leading(self, entry: Entry) -> None:
        if not self._means.leading():
            raise Transient("this replica is cut off from Kafka")
        await self._means.store.save(entry)

    async def _publish(self, reply: Reply, source: Source) -> None:
        if body := answers.reports(reply, self._api, source.subscription):
            try:
                await _persist(lambda: self._means.ingest.accept(body, source, body, None))
            except Problem:
                self._log.warning("the reports in the producer's answer went to the dead-letter topic")
            except Transient as error:
                self._log.error("the reports in the producer's answer are lost", error=str(error))

    async def _lost(self, entry: Entry, configured_anew: bool = False) -> None:
        wanted = replace(self._wanted, bounded=False) if configured_anew else self._wanted
        (self._log.info if wanted.bounded else self._log.warning)(
            "the producer no longer has this subscription"
        )
        await self._means.store.save(transitions.lost(entry, wanted))

    async def _failed(self, entry: Entry, error: BridgeError) -> None:
        after = transitions.failed(entry, error, time.time(), random.random())
        if after.error != entry.error:
            self._log.error(
                "subscribing failed", error=after.error, retry_in=round(after.retry_at - time.time(), 1)
            )
        await self._means.store.save(after)

    def _instance(self, entry: Entry) -> str | None:
        """Of several ids at one address, one that is new is the live one."""
        ids = self._wanted.found.ids if self._wanted.found else ()
        new = [name for name in ids if name not in entry.instances]
        return next(iter(new or ([entry.instance] if entry.instance in ids else ids)), None)

    def _body(self, source: Source) -> dict[str, Any]:
        notif_uri = self._means.tokens.notif_uri(self._means.public_url, source)
        return {**(self._wanted.request or {}), "notifId": source.subscription, "notifUri": notif_uri}

    def _peer(self, source: Source) -> Peer:
        return self._means.core.peer(source.producer, source.root, source.http, source.instance)

    async def _request(self, source: Source, method: str, url: str, body: Any = None) -> Reply:
        if not self._means.leading():
            raise NotLeading
        return await self._means.core.client.request(self._peer(source), method, url, body)


def _resource(url: str, body: dict[str, Any], source: Source) -> Resource:
    return Resource(url, body["notifUri"], source.producer, source.root, source.http, source.instance)


async def _persist(call: Callable[[], Awaitable[object]]) -> None:
    """For what the producer will not say twice."""
    async for attempt in tenacity.AsyncRetrying(
        retry=tenacity.retry_if_exception_type(Transient),
        wait=backoff(0.2, 2),
        stop=tenacity.stop_after_delay(_PERSISTENCE),
        reraise=True,
    ):
        with attempt:
            await call()
