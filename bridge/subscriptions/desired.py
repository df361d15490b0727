"""Everything that is wanted now: the configuration, spread over the producers that the NRF has found."""

import asyncio
import time

from bridge.config.loader import Loaded
from bridge.events.tokens import Tokens
from bridge.health import Health
from bridge.sbi.nrf import Nrf
from bridge.subscriptions.directory import Listing
from bridge.subscriptions.planning.wanted import Wanted, wanted_of
from bridge.tasks import Tasks


class Desired:
    def __init__(self, tokens: Tokens, nrf: Nrf | None, tasks: Tasks) -> None:
        self.listings: dict[str, Listing] = {}  # by producer
        self._tokens = tokens
        self._nrf = nrf
        self._tasks = tasks
        self._following: dict[str, asyncio.Task[None]] = {}

    def configure(self, loaded: Loaded) -> None:
        self.settings, self.revision, self.loaded_at = loaded.settings, loaded.revision, time.time()
        self._made_from: object = None
        queries = {name: p for name, p in self.settings.producers.items() if p.discover is not None}
        for name, listing in list(self.listings.items()):
            if queries.get(name) != listing.producer:
                self._following.pop(name).cancel()
                self.listings.pop(name).health.error = None
        for name in queries.keys() - self.listings.keys() if self._nrf else ():
            assert self._nrf
            self.listings[name] = Listing(queries[name], Health("discovery", producer=name))
            self._following[name] = self._tasks.start(self.listings[name].follow(self._nrf))

    @property
    def wanted(self) -> dict[str, Wanted]:
        """By slot."""
        found = {name: list(listing.instances.values()) for name, listing in self.listings.items()}
        if found != self._made_from:
            self._made_from = found
            everything = (
                wanted_of(self.settings, name, self._tokens.key_id, instance)
                for name, subscription in self.settings.subscriptions.items()
                for instance in (
                    [None] if subscription.implicit else found.get(subscription.producer, [None])
                )
            )
            self._wanted = {wanted.slot: wanted for wanted in everything}
        return self._wanted

    def listing_of(self, subscription: str) -> Listing | None:
        """The query whose answers decide where a subscription belongs, if any does."""
        configured = self.settings.subscriptions.get(subscription)
        return self.listings.get(configured.producer) if configured and not configured.implicit else None
