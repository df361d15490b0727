"""While this replica leads: plans every subscription, again and again, and runs the steps."""

import asyncio
import time
from collections import Counter
from contextlib import suppress

from bridge.errors import BridgeError
from bridge.events.tokens import Tokens
from bridge.health import Health
from bridge.listener.ingest import Ingest
from bridge.logs import log
from bridge.sbi.core import Core
from bridge.subscriptions import sweeper
from bridge.subscriptions.actions import Actions, Means, NotLeading
from bridge.subscriptions.desired import Desired
from bridge.subscriptions.election import Election
from bridge.subscriptions.planning import transitions
from bridge.subscriptions.planning.planner import Action, Facts, Step, plan
from bridge.subscriptions.planning.state import Entry
from bridge.subscriptions.planning.wanted import Wanted
from bridge.subscriptions.store import Store, Superseded
from bridge.tasks import Tasks

_TICK = 0.25
_BREATHER = 0.02  # between passes, so that many finished steps cost one pass
_HANDOVER = 10.0


class Runner:
    def __init__(
        self, desired: Desired, store: Store, election: Election, core: Core, tokens: Tokens, ingest: Ingest
    ) -> None:
        self._desired = desired
        self._store = store
        self._election = election
        self._core = core
        self._tokens = tokens
        self._ingest = ingest
        self._steps = Tasks()
        self._busy: set[str] = set()  # slots
        self._load: Counter[str] = Counter()  # steps under way at each producer
        self._check_at: dict[str, float] = {}
        self._wake = asyncio.Event()
        self._stopping = False
        self._health = Health("saving the state")
        election.before_yielding = lambda: self._steps.finish(_HANDOVER)

    async def run(self) -> None:
        while not self._stopping:
            self._wake.clear()
            if self._election.leading:
                self._pass()
            await asyncio.sleep(_BREATHER)
            with suppress(TimeoutError):
                await asyncio.wait_for(self._wake.wait(), _TICK)

    async def stop(self, patience: float) -> None:
        """Let steps finish, since a POST whose outcome is not saved has to be made again."""
        self._stopping = True
        await self._steps.finish(patience)

    def facts(self, entry: Entry) -> Facts:
        listing = self._desired.listing_of(entry.subscription) if "@" in entry.slot else None
        return Facts(
            revision=self._desired.revision,
            loaded_at=self._desired.loaded_at,
            leading_since=self._election.since,
            check_at=self._check_at.get(entry.slot, 0),
            heard_at=max(self._ingest.heard.get(entry.slot, 0), self._store.heard.get(entry.slot, 0)),
            undecided=bool(listing and not listing.settled),
            departed=bool(listing and listing.settled),
            displaced=entry.slot in self._store.displaced,
        )

    def _pass(self) -> None:
        everything, entries, now = self._desired.wanted, self._store.entries, time.time()
        producers = self._desired.settings.producers
        for slot in everything | entries:
            if slot in self._busy or slot in self._store.newer:
                continue
            wanted = everything.get(slot)
            entry = entries.get(slot) or transitions.blank(everything[slot])
            where = wanted.source.root if wanted else entry.producer + slot.removeprefix(entry.subscription)
            producer = producers.get(wanted.source.producer if wanted else entry.producer)
            if self._load[where] >= (producer.concurrency if producer else 1):
                continue
            facts = self.facts(entry)
            if step := plan(wanted, entry, facts, now):
                self._busy.add(slot)
                self._load[where] += 1
                self._steps.start(self._take(step, wanted, entry, facts, where))

    async def _take(self, step: Step, wanted: Wanted | None, entry: Entry, facts: Facts, where: str) -> None:
        try:
            await self._act(step, wanted, entry, facts)
            self._health.worked()
        except (NotLeading, Superseded):
            pass
        except Exception as error:
            if isinstance(error, BridgeError):
                self._health.failed(error)
            else:
                log.error("a step failed unexpectedly", step=step.action, slot=entry.slot, exc_info=error)
            await asyncio.sleep(2)
        finally:
            self._busy.discard(entry.slot)
            self._load[where] -= 1
            self._wake.set()

    async def _act(self, step: Step, wanted: Wanted | None, entry: Entry, facts: Facts) -> None:
        save = self._store.save
        if step.action is Action.REWRITE:
            await save(entry)
        elif step.action is Action.SWEEP:
            await save(await sweeper.sweep(entry, self._core, self._tokens))
        elif wanted is None:
            # The NRF's word is not a configuration's, so any leader may undo it.
            await save(transitions.retired(entry, 0 if facts.departed else facts.revision))
            log.info("unsubscribed", slot=entry.slot, reason=step.reason)
        elif step.action is Action.CHECK:
            pause = await self._actions(wanted).check(entry)
            self._check_at[entry.slot] = time.time() + pause
        else:
            await self._change(step, wanted, transitions.asked(entry, wanted, facts.revision))

    async def _change(self, step: Step, wanted: Wanted, entry: Entry) -> None:
        if step.action is Action.ADOPT:
            await self._store.save(transitions.adopted(entry))
        elif step.action is Action.FINISH:
            await self._store.save(transitions.finished(entry, wanted, time.time()))
            log.info("finished", slot=entry.slot, reason=step.reason)
        elif step.action in (Action.CREATE, Action.RECREATE):
            await self._actions(wanted).create(entry, step.reason, doubtful=step.action is Action.RECREATE)
        else:
            await self._actions(wanted).put(entry, step.reason, renewing=step.action is Action.RENEW)
        if self._store.entries[entry.slot].error is None:
            self._check_at.pop(entry.slot, None)  # read it at once

    def _actions(self, wanted: Wanted) -> Actions:
        public_url = self._desired.settings.sbi.public_url
        return Actions(
            Means(
                self._core,
                self._tokens,
                self._store,
                self._ingest,
                lambda: self._election.leading,
                public_url,
            ),
            wanted,
        )

    async def share_heard(self) -> None:
        """On every replica: tell the leader of events, for the subscriptions whose fate depends on them."""
        while True:
            await asyncio.sleep(_TICK)
            news = {}
            for slot, at in self._ingest.heard.items():
                wanted, entry = self._desired.wanted.get(slot), self._store.entries.get(slot)
                told = self._store.heard.get(slot, 0)
                overdue = wanted and wanted.silence and at - told >= wanted.silence / 10
                first = wanted and wanted.bounded and entry and told < entry.confirmed_at <= at
                if overdue or first:
                    news[slot] = at
            if news and self._election.health.error is None:
                with suppress(BridgeError):
                    await self._store.save_heard(news)
