"""While this replica leads, it asks the planner about every subscription in turn, and takes the steps."""

import asyncio
import time
from collections import Counter
from contextlib import suppress

from bridge.errors import BridgeError
from bridge.events.tokens import Tokens
from bridge.health import Health
from bridge.logs import log
from bridge.loops import Loop
from bridge.pipeline import Pipeline
from bridge.sbi.core import Core
from bridge.subscriptions.actions import check, create, delete, follow, update
from bridge.subscriptions.actions.job import Context, Job, NotLeading
from bridge.subscriptions.election import Election
from bridge.subscriptions.goals import Goals
from bridge.subscriptions.planning import transitions
from bridge.subscriptions.planning.goal import Goal
from bridge.subscriptions.planning.planner import (
    REQUESTING,
    Action,
    NrfListing,
    Observed,
    Step,
    new_signals,
    plan,
)
from bridge.subscriptions.planning.state import Entry, Phase, Resource
from bridge.subscriptions.store import Store, Superseded

_TICK = 0.25
_BREATHER = 0.02  # between passes, so that many finished steps cost one pass
_SHARE_EVERY = 30.0
_SHARE_COUNTS_EVERY = 1.5


class Runner:
    def __init__(
        self, goals: Goals, store: Store, election: Election, core: Core, tokens: Tokens, pipeline: Pipeline
    ) -> None:
        self._goals = goals
        self._store = store
        self._election = election
        self._context = Context(core, tokens, store, pipeline, lambda: election.leading)
        self._steps = election.steps
        self._busy: set[str] = set()  # slots
        self._load: Counter[str] = Counter()  # steps under way at each producer
        self._check_at: dict[str, float] = {}
        self._wake = asyncio.Event()
        self._stopping = False
        self._health = Health("saving the state")
        self._loop = Loop("planner", Health("planning the subscriptions"))

    async def run(self) -> None:
        await self._loop.run(self._keep_planning)

    async def stop(self, time_limit: float) -> None:
        """Let steps finish, since a POST whose outcome is not saved leaves a subscription behind."""
        self._stopping = True
        await self._steps.finish(time_limit)

    def check_soon(self) -> None:
        """A producer may have restarted: read every subscription back, without waiting for its turn."""
        soon = time.time() + 1
        self._check_at = {slot: min(at, soon) for slot, at in self._check_at.items()}

    async def _keep_planning(self) -> None:
        while not self._stopping:
            self._wake.clear()
            if self._election.leading:
                self._pass()
            else:
                self._health.error = None
            self._loop.advanced()
            await asyncio.sleep(_BREATHER)
            with suppress(TimeoutError):
                await asyncio.wait_for(self._wake.wait(), _TICK)

    def _pass(self) -> None:
        goals, entries, now = self._goals.by_slot(), self._store.entries, time.time()
        producers, owners = self._goals.settings.producers, self._owners()
        for slot in goals | entries:
            if slot in self._busy or slot in self._store.newer:
                continue
            goal = goals.get(slot)
            entry = entries.get(slot) or transitions.blank(goals[slot])
            where = goal.source.root if goal else entry.producer + slot.removeprefix(entry.subscription)
            observed = self._observe(entry, owners)
            if (step := plan(goal, entry, observed, now)) is None:
                continue
            producer = producers.get(goal.source.producer if goal else entry.producer)
            full = self._load[where] >= (producer.concurrency if producer else 1)
            if step.action not in REQUESTING:
                where = ""
            elif full or now < self._context.busy_until.get(where, 0):
                continue
            self._busy.add(slot)
            self._load[where] += 1
            self._steps.start(self._take(step, goal, entry, observed, where))

    def _owners(self) -> dict[str, Entry]:
        """Which active subscription each URL was given to last."""
        active = (entry for entry in self._store.entries.values() if entry.phase is Phase.ACTIVE)
        return {
            resource.url: entry
            for entry in sorted(active, key=lambda entry: entry.generation)
            if (resource := Resource.open(self._context.tokens, entry.resource))
        }

    def _observe(self, entry: Entry, owners: dict[str, Entry]) -> Observed:
        resource = Resource.open(self._context.tokens, entry.resource)
        return Observed(
            revision=self._goals.revision,
            loaded_at=self._goals.loaded_at,
            leading_since=self._election.since,
            read_at=self._store.evidence.read_at.get(entry.slot, 0),
            check_at=self._check_at.get(entry.slot, 0),
            deliveries=self._store.evidence.of(entry.slot),
            listed=self._goals.listed(entry),
            url_reused=bool(resource and owners.get(resource.url, entry) is not entry),
            displaced=entry.slot in self._store.displaced,
        )

    async def _take(
        self, step: Step, goal: Goal | None, entry: Entry, observed: Observed, where: str
    ) -> None:
        if step.cause or step.action in (Action.CREATE, Action.REPLACE, Action.RENEW):
            entry = entry.but(cause=step.cause or "")
        try:
            if step.action is Action.SWEEP:
                await delete.sweep(self._context, entry, lambda url: url in self._owners())
            elif goal and step.action in REQUESTING:
                await self._request(step, goal, entry, observed)
            elif goal and step.action is Action.FOLLOW:
                job = Job(self._context, goal, self._goals.settings.sbi.public_url)
                await self._store.save(follow.followed(job, entry, new_signals(entry, observed)))
            else:
                await self._store.save(_outcome(step, goal, entry, observed))
                if step.reason:
                    log.info(step.action.value, slot=entry.slot, reason=step.reason)
            self._health.worked()
        except (NotLeading, Superseded):
            pass
        except Exception as error:
            if not isinstance(error, BridgeError):
                log.error("a step failed unexpectedly", step=step.action, slot=entry.slot, exc_info=error)
            self._health.failed(
                error if isinstance(error, BridgeError) else "an unexpected failure; see the log"
            )
            await asyncio.sleep(2)
        finally:
            self._busy.discard(entry.slot)
            self._load[where] -= 1
            self._wake.set()

    async def _request(self, step: Step, goal: Goal, entry: Entry, observed: Observed) -> None:
        job = Job(self._context, goal, self._goals.settings.sbi.public_url)
        if step.action is Action.CHECK:
            self._check_at[entry.slot] = await check.check(job, entry) + time.time()
        elif step.action is Action.RENEW:
            await update.renew(job, entry, step.reason)
        elif step.action is Action.CREATE:
            await create.create(
                job, transitions.configured(entry, goal, observed.revision), step.reason, step.seamless
            )
        else:
            await update.replace(job, transitions.configured(entry, goal, observed.revision), step.reason)
        after = self._store.entries[entry.slot]
        if (after.generation, after.confirmed_at) != (entry.generation, entry.confirmed_at):
            self._check_at.pop(entry.slot, None)  # read it back at once

    async def share_evidence(self) -> None:
        """On every replica: tell the others, and so the leader, what our notifications prove."""
        evidence = self._store.evidence
        while True:
            await asyncio.sleep(_TICK)
            news, goals = {}, self._goals.by_slot()
            for slot, own in evidence.own.items():
                goal, told = goals.get(slot), evidence.shared.get(slot)
                if not own.generation or (told and told.at >= own.at and told == evidence.of(slot)):
                    continue
                every = min(_SHARE_EVERY, goal.silence / 10) if goal and goal.silence else _SHARE_EVERY
                every = _SHARE_COUNTS_EVERY if goal and goal.most_reports else every
                known = evidence.of(slot)
                urgent = told is None or (known.generation, known.signals) != (told.generation, told.signals)
                if urgent or (told and time.time() - told.at >= every):
                    news[slot] = known
            if news and self._election.health.error is None:
                with suppress(BridgeError):
                    await self._store.save_deliveries(news)


def _outcome(step: Step, goal: Goal | None, entry: Entry, observed: Observed) -> Entry:
    """The entry after a step that makes no request."""
    now = time.time()
    if step.action in (Action.RETIRE, Action.FORGET):
        return transitions.retired(entry, observed.revision if step.action is Action.RETIRE else 0)
    if step.action is Action.REWRITE or goal is None:
        return entry
    if step.action is Action.CONFIRM:
        return transitions.proved_by_notification(entry, goal, observed.deliveries.generation, now)
    if step.action is Action.LOSE:
        return transitions.lost(entry, goal, now, surely=False)
    if step.action is Action.DISOWN:
        return transitions.lost(entry.but(suspected_at=now), goal, now, surely=True)
    entry = transitions.configured(entry, goal, observed.revision)
    if step.action is Action.SETTLE:
        return transitions.settled(entry, goal, observed.listed is NrfListing.YES)
    return (
        transitions.finished(entry, goal, now) if step.action is Action.FINISH else transitions.adopted(entry)
    )
