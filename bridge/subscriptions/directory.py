"""Follows the producers that the NRF lists for each discovery query."""

import asyncio
import time
from dataclasses import dataclass, field

from bridge.config.settings import Producer
from bridge.errors import BridgeError
from bridge.health import Health
from bridge.logs import log
from bridge.sbi import profiles
from bridge.sbi.nrf import Nrf
from bridge.sbi.profiles import Instance
from bridge.services import APIS


@dataclass
class Listing:
    """What one query has found. Absence counts only while the NRF keeps answering, for `forget_after`."""

    producer: Producer
    health: Health
    instances: dict[str, Instance] = field(default_factory=dict)  # by root
    settled: bool = False  # whether a root that is not among them is really gone
    _listed_at: dict[str, float] = field(default_factory=dict)
    _answering_since: float | None = None

    def update(self, found: list[Instance], now: float) -> None:
        if self._answering_since is None:
            self._answering_since = now
        for instance in found:
            if instance.root not in self.instances:
                log.info("producer found", api_root=instance.root, nf_instance_id=instance.ids[0])
            self._listed_at[instance.root] = now
        oldest = now - self.producer.forget_after
        self.settled = self._answering_since <= oldest
        if self.settled:
            self._listed_at = {root: at for root, at in self._listed_at.items() if at > oldest}
        known = self.instances | {instance.root: instance for instance in found}
        self.instances = {root: known[root] for root in self._listed_at}

    def interrupt(self) -> None:
        self._answering_since, self.settled = None, False

    async def follow(self, nrf: Nrf) -> None:
        how = APIS[self.producer.service].subscribing
        assert how and self.producer.discover is not None
        while True:
            pause = self.producer.check_every
            try:
                result = await nrf.discover(how, self.producer.discover)
            except BridgeError as error:
                self.interrupt()
                self.health.failed(error)
                pause = max(min(pause, 3), error.retry_after)
            else:
                self.update(profiles.instances(result, how.service_name), time.monotonic())
                self.health.worked()
                if type(validity := result.get("validityPeriod")) is int and validity > 0:
                    pause = min(pause, validity)
            await asyncio.sleep(pause)
