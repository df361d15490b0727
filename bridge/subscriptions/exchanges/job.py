"""What the exchanges share: the way to the producer, and the way to the topics."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any

from bridge import clock
from bridge.config.settings import Producer
from bridge.core import Core
from bridge.errors import Permanent, Problem, Transient
from bridge.events.dialects import DIALECTS
from bridge.events.source import Source
from bridge.events.tokens import Tokens
from bridge.health import incident
from bridge.logs import log
from bridge.net.peer import NotAllowed, Peer
from bridge.net.reply import Reply
from bridge.nrf.profiles import Instance
from bridge.sbi import binding
from bridge.sbi.reselection import first_answer
from bridge.services import APIS
from bridge.services.terms import Json
from bridge.subscriptions.exchanges import answers
from bridge.subscriptions.life.effects import Grant, Missing, Towards
from bridge.subscriptions.life.states import Held, Place, Reads, Request, Resource, shared
from bridge.subscriptions.queues import Queue
from bridge.subscriptions.wanted import requests


@dataclass
class Context:
    """The parts of the bridge that exchanges use. A command that only deletes gives just the first two."""

    core: Core
    tokens: Tokens
    publish: Callable[[bytes, Source], Awaitable[None]] | None = None  # as `Pipeline.accept_reports`
    leading: Callable[[], bool] = lambda: True
    queues: defaultdict[str, Queue] = field(default_factory=lambda: defaultdict(Queue))  # by apiRoot
    wall_offset: float = field(default_factory=lambda: time.time() - clock.now())  # at our start

    def options(self, place: Place) -> Producer:
        options = self.core.peer(*place).options
        assert isinstance(options, Producer)
        return options

    async def request(self, peer: Peer, method: str, url: str, body: Any = None, **options: Any) -> Reply:
        """As `Client.request`, at the producer's pace."""
        assert isinstance(peer.options, Producer)
        queue = self.queues[peer.root]
        if wait := queue.pace.take(peer.options.max_rate, clock.now()):
            await asyncio.sleep(wait)
        if not self.leading():
            raise Transient("the replica that was to ask for it lost the lead")
        if (wait := queue.busy_until - clock.now()) > 0:
            raise Transient("the producer has asked for a pause", wait)
        reply = await self.core.client.request(peer, method, url, body, **options)
        if not reply.ok and (pause := reply.failure().retry_after):
            queue.busy_until = clock.now() + pause
        return reply

    async def call(self, resource: Resource, method: str, body: Any = None) -> Reply:
        """Send a request to a subscription where it is, or else at another member of its set."""
        url, headers = self.located(resource).url, binding.headers_for(resource.binding)
        ways = self.core.ways_to(url, *resource.place, resource.binding)
        return await first_answer(
            url, ways, lambda peer, at: self.request(peer, method, at, body, headers=headers)
        )

    def located(self, resource: Resource) -> Resource:
        """The resource at the Location that its producer gave, if that host has come to be allowed."""
        with suppress(NotAllowed):
            if resource.location:
                url = self.core.peer(*resource.place).allow(resource.location)
                return resource._replace(url=str(url), location=None)
        return resource


class Job:
    """One effect that serves a goal."""

    def __init__(self, context: Context, effect: Towards) -> None:
        self.context = context
        self.goal, self.entry, self.producer = effect.goal, effect.entry, effect.producer
        assert self.goal.request
        self.request: Json = self.goal.request
        self.api = APIS[self.goal.source.service]
        self.subscribing = self.api.subscribing

    def at(self, instance: Instance) -> "Job":
        """The same job at another of the discovered producers."""
        there = copy(self)
        there.goal = self.goal.at(instance)
        return there

    @property
    def their_time(self) -> float:
        """The producer's present time, to count an expiry from.

        One that is too far off does no harm, as it is trimmed.
        """
        return time.time() + max(self.producer.clock_ahead, 0)

    def source(self, generation: int, instance: str | None = None) -> Source:
        instance = instance or self.entry.listed.instance or self.goal.source.instance
        return replace(
            self.goal.source, generation=generation, instance=self.goal.source.instance and instance
        )

    def notif_uri(self, source: Source) -> str:
        return self.context.tokens.notif_uri(self.context.core.public_url, source)

    def resource_at(self, url: str, notif_uri: str, source: Source) -> Resource:
        """The subscription that the goal's request makes at the producer of `source`."""
        return Resource(url, notif_uri, Place.of(source), Request.of(self.request))

    def request_of(self, resource: Resource) -> Json:
        return resource.request.json() if resource.request else self.request

    def body(self, request: Json, notif_uri: str, generation: int = 0) -> Json:
        source = self.source(generation)
        notif_id = source.correlation_id if self.subscribing.layout.unique_ids else source.subscription
        return self.subscribing.body(
            request, notif_id, notif_uri, self.context.core.instance_id, self.their_time
        )

    async def change(self, resource: Resource, request: Json, notif_uri: str) -> Reply:
        """PUT the request. An API with only PATCH can just extend the expiry, or retrieve muted reports."""
        if not self.goal.can_change:
            raise Permanent("this make of producer cannot change a subscription")
        if not self.subscribing.patches:
            return await self.context.call(resource, "PUT", self.body(request, notif_uri))
        return await self.context.call(
            resource, "PATCH", requests.as_patch(self.subscribing, request, self.their_time)
        )

    def can_read(self, held: Held) -> bool:
        return self.producer.reads is Reads.YES and self.goal.has_way_to_read(leased=held.lease is not None)

    async def read(self, resource: Resource) -> Reply:
        """Read a subscription back: with GET, or else with a harmless PATCH."""
        if not self.subscribing.patches:
            return await self.context.call(resource, "GET")
        patch = requests.reading_patch(self.subscribing, self.request_of(resource), self.their_time)
        return await self.context.call(resource, "PATCH", patch)

    def missing(self, reply: Reply, resource: Resource) -> Missing | None:
        """`Missing`, if the answer shows that the subscription is gone or is now somebody else's.

        Any notifUri that we made for this generation is ours, even if it is not the one that we have stored.
        The answer to a PUT may have been lost, or the subscription may have been found again at another AMF.
        """
        if answers.is_missing(reply):
            return Missing(surely=reply.cause == "SUBSCRIPTION_NOT_FOUND" and not reply.reselected)
        if not (other := answers.other_notif_uri(reply, self.subscribing, resource.notif_uri)):
            return None
        source = self.context.tokens.open_notif(self.entry.subscription, other.rpartition("/")[2])
        ours = source and (source.slot, source.generation) == (self.entry.slot, self.entry.generation)
        return None if ours else Missing(surely=self.producer.reads is Reads.YES)

    def grant(self, reply: Reply) -> Grant:
        grant = answers.grant(reply, self.subscribing)
        if self.api.name in DIALECTS[self.goal.source.dialect].ignores_expiry:
            return grant._replace(expiry=None)
        now = clock.now()
        return answers.timed(grant, reply, time.time(), now + self.context.wall_offset)._replace(timed_at=now)

    async def publish_reports(self, reply: Reply, source: Source) -> str | None:
        """Publish the events inside an answer. Gives a remark if any were lost."""
        remark = None
        if reply.cut_short:
            remark = "the reports in the producer's answer are lost: it was too large. Ask for fewer at once"
        elif body := answers.reports(reply, self.api, source.subscription):
            assert self.context.publish
            try:
                await self.context.publish(body, source)
            except Problem:
                log.warning(
                    "the reports in the producer's answer went to the dead-letter topic",
                    subscription=source.subscription,
                )
            except Transient as error:
                remark = f"the reports in the producer's answer are lost: {error}"
        if remark:
            incident("publishing immediate reports", f"{source.subscription}: {remark}")
        return remark


def as_answered(resource: Resource, reply: Reply) -> Resource:
    """The resource after any permanent redirect or takeover, and with any new binding."""
    bound = shared(binding.routing_binding(reply.headers.get("3gpp-sbi-binding"))) or resource.binding
    resource = resource._replace(binding=bound)
    return resource._replace(url=reply.url, location=None) if reply.moved else resource
