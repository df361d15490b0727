"""The goals of all subscriptions: one for each producer that is configured, or that the NRF has listed."""

import asyncio
import time
from collections.abc import Mapping
from functools import partial

from bridge.config.loader import Loaded
from bridge.events.tokens import Tokens
from bridge.health import Health
from bridge.sbi.nrf import Nrf
from bridge.sbi.profiles import Instance
from bridge.subscriptions.directory import Listing
from bridge.subscriptions.planning.goal import Goal, goal_of
from bridge.subscriptions.planning.planner import NrfListing
from bridge.subscriptions.planning.state import Entry, Phase, Resource
from bridge.tasks import Tasks


class Goals:
    def __init__(self, tokens: Tokens, nrf: Nrf | None, entries: Mapping[str, Entry], tasks: Tasks) -> None:
        self.listings: dict[str, Listing] = {}  # by producer
        self._tokens = tokens
        self._nrf = nrf
        self._entries = entries
        self._tasks = tasks
        self._following: dict[str, asyncio.Task[None]] = {}

    def configure(self, loaded: Loaded) -> None:
        self.settings, self.revision, self.loaded_at = loaded.settings, loaded.revision, time.time()
        self._made: dict[tuple[str, Instance | None], Goal] = {}
        queries = {name: p for name, p in self.settings.producers.items() if p.discover is not None}
        for name, listing in list(self.listings.items()):
            if queries.get(name) != listing.producer:
                self._following.pop(name).cancel()
                self.listings.pop(name).close()
        for name in sorted(queries.keys() - self.listings.keys()) if self._nrf else ():
            assert self._nrf
            health = Health("discovery", producer=name), Health("the NRF's list", warning=True, producer=name)
            self.listings[name] = Listing(queries[name], *health)
            following = self.listings[name].follow(self._nrf, partial(self._roots_in_use, name))
            self._following[name] = self._tasks.start(following)

    def by_slot(self) -> dict[str, Goal]:
        places: list[tuple[str, Instance | None]] = []
        for name in self.settings.subscriptions:
            listing = self._listing_of(name)
            places += [(name, found) for found in listing.instances.values()] if listing else [(name, None)]
        for entry in self._entries.values() if self.listings else ():
            if unlisted := self._unlisted(entry):
                places.append((entry.subscription, unlisted))
        self._made = {
            place: self._made.get(place) or goal_of(self.settings, place[0], self._tokens.key_id, place[1])
            for place in places
        }
        return {goal.slot: goal for goal in self._made.values()}

    def listed(self, entry: Entry) -> NrfListing:
        listing, root = self._listing_of(entry.subscription), entry.slot.partition("@")[2]
        if listing is None or not root or root in listing.instances:
            return NrfListing.YES
        if entry.producer != self.settings.subscriptions[entry.subscription].producer:
            return NrfListing.YES  # and so, having no goal, it is retired as no longer configured
        for found in listing.instances.values():
            there = self._entries.get(f"{entry.subscription}@{found.root}")
            if entry.instance in found.ids and there and there.phase is Phase.ACTIVE:
                return NrfListing.ELSEWHERE
        return NrfListing.NO if listing.has_dropped(root) else NrfListing.UNDECIDED

    def _listing_of(self, subscription: str) -> Listing | None:
        """The query whose answers decide where a subscription belongs, if any does."""
        configured = self.settings.subscriptions.get(subscription)
        return self.listings.get(configured.producer) if configured and not configured.implicit else None

    def _unlisted(self, entry: Entry) -> Instance | None:
        """A producer that we are subscribed at and the NRF does not list, as the entry remembers it."""
        if entry.phase not in (Phase.ACTIVE, Phase.PENDING) or self.listed(entry) is NrfListing.YES:
            return None
        resource = Resource.open(self._tokens, entry.resource)
        origin = self._tokens.open("origin", entry.origin or "") or [resource and resource.root]
        if entry.slot != f"{entry.subscription}@{origin[0]}" or not entry.instance:
            return None  # only a sealed address is dialled
        return Instance(origin[0], (entry.instance,), entry.started)

    def _roots_in_use(self, producer: str) -> set[str]:
        entries = (
            e for e in self._entries.values() if e.producer == producer and e.phase is not Phase.DELETED
        )
        return {entry.slot.partition("@")[2] for entry in entries}
