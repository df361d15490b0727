"""Follows the producers that the NRF lists for one discovery query."""

import asyncio
import time
from collections.abc import Callable, Collection
from contextlib import suppress

from bridge.config.settings import Producer
from bridge.errors import BridgeError
from bridge.health import Health
from bridge.logs import log
from bridge.sbi import profiles
from bridge.sbi.nrf import Nrf
from bridge.sbi.profiles import Instance
from bridge.services import APIS

_SOONEST = 0.5  # between two queries, however often the NRF notifies


class Listing:
    """What the NRF has answered for one producer that has `discover`."""

    def __init__(self, producer: Producer, health: Health, completeness: Health) -> None:
        self.producer = producer
        self.instances: dict[str, Instance] = {}  # in the last answer, by root
        self.answered = asyncio.Event()  # set once there has been an answer
        self.outdated = asyncio.Event()  # set it to ask again now
        self._health = health
        self._completeness = completeness
        self._listed_at: dict[str, float] = {}
        self._answering_since: float | None = None
        self._answered_at = 0.0

    def has_dropped(self, root: str) -> bool:
        """Whether the NRF has left this producer out for `forget_after`, answering all the while."""
        if self._answering_since is None or root in self.instances:
            return False
        absent_since = max(self._answering_since, self._listed_at.get(root, 0))
        return self._answered_at - absent_since >= self.producer.forget_after

    def update(self, found: list[Instance], now: float) -> None:
        for instance in found:
            if instance.root not in self._listed_at:
                log.info("producer found", api_root=instance.root, nf_instance_id=instance.ids[0])
        self.instances = {instance.root: instance for instance in found}
        recent = {root: at for root, at in self._listed_at.items() if now - at < self.producer.forget_after}
        self._listed_at = recent | dict.fromkeys(self.instances, now)
        self._answering_since = now if self._answering_since is None else self._answering_since
        self._answered_at = now
        self.answered.set()

    def interrupt(self) -> None:
        self._answering_since = None

    def close(self) -> None:
        self._health.error = self._completeness.error = None

    async def follow(self, nrf: Nrf, roots_in_use: Callable[[], Collection[str]]) -> None:
        subscribing = APIS[self.producer.service].subscribing
        assert self.producer.discover is not None
        while True:
            pause, soonest = self.producer.check_every, _SOONEST
            self.outdated.clear()
            try:
                if not nrf.withdrawn():
                    result = await nrf.discover(subscribing.nf_type, self.producer.discover)
                    found = profiles.read(result, subscribing.service_name, roots_in_use())
                    self.update(found.instances, time.monotonic())
                    self._health.worked()
                    self._completeness.set("; ".join(found.complaints))
                    if type(validity := result.get("validityPeriod")) is int and validity > 0:
                        pause = min(pause, validity)
            except BridgeError as error:
                self.interrupt()
                self._health.failed(error)
                pause = soonest = max(min(pause, 3), error.retry_after)
            await asyncio.sleep(min(pause, soonest))
            with suppress(TimeoutError):
                await asyncio.wait_for(self.outdated.wait(), pause - soonest)
