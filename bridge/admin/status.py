"""One replica's view of itself and of the subscriptions. It holds no token and no subscriber identity."""

import time
from collections import Counter
from dataclasses import dataclass, field

from bridge import __version__, health, loops, metrics
from bridge.acks.sender import OUTCOMES
from bridge.events.dead_letters import REASONS
from bridge.health import Health
from bridge.kafka.publisher import Publisher
from bridge.listener.intake import Budget
from bridge.models.times import to_text
from bridge.services.terms import Json
from bridge.subscriptions.election import Election
from bridge.subscriptions.goals import Goals
from bridge.subscriptions.planning import transitions
from bridge.subscriptions.planning.goal import Goal
from bridge.subscriptions.planning.planner import Observed, as_shown, overruled
from bridge.subscriptions.planning.state import STATES, Entry, Phase
from bridge.subscriptions.store import Store

_TOP_DEVIATIONS = 10


@dataclass
class Status:
    publisher: Publisher
    budget: Budget
    goals: Goals
    store: Store
    election: Election
    configuration: Health
    listening: bool = False
    _started: float = field(default_factory=time.time)

    def __post_init__(self) -> None:
        # A series that starts at 0 lets an alert see its first increase.
        for outcome in OUTCOMES:
            metrics.ACKS.add(outcome, count=0)
        for status in (204, 400, 404, 500, 503):
            metrics.NOTIFICATIONS.add(status, count=0)
        for reason in REASONS:
            metrics.DEAD_LETTERS.add(reason, count=0)

    @property
    def unready(self) -> str | None:
        """Why events cannot be accepted now, if they cannot."""
        if not self.listening:
            return "not listening"
        return None if self.publisher.accepting else "Kafka is away and the spool cannot take more"

    def report(self) -> Json:
        spool, cluster = self.publisher.spool, self.publisher.cluster
        deviations = Counter(metrics.DEVIATIONS.counts).most_common(_TOP_DEVIATIONS)
        return {
            "version": __version__,
            "startedAt": to_text(self._started),
            "ready": self.unready is None,
            "leader": self.election.leading,
            "kafka": {"up": cluster.health.error is None, "bootstrapServers": cluster.servers},
            "problems": [{"what": found.name, "error": found.error} for found in health.failing()],
            "warnings": [
                {"what": found.name, "error": found.error} for found in health.failing(warnings=True)
            ],
            "loops": [
                {
                    "name": name,
                    "progressAt": loop.advanced_at and to_text(loop.advanced_at),
                    "restarts": loop.restarts,
                }
                for name, loop in sorted(loops.running.items())
            ],
            "spool": spool
            and {
                "records": spool.stored.total(),
                "bytes": spool.size,
                "limitBytes": spool.options.max_size,
                "ageSeconds": round(spool.age, 1),
            },
            "subscriptions": self._subscriptions(),
            "notifications": {status: n for (status,), n in metrics.NOTIFICATIONS.counts.items()},
            "events": [
                {"producer": p, "type": t, "count": n} for (p, t), n in sorted(metrics.EVENTS.counts.items())
            ],
            "deviations": [{"producer": p, "pointer": pointer, "count": n} for (p, pointer), n in deviations],
            "deadLetters": sum(metrics.DEAD_LETTERS.counts.values()),
            "acks": {outcome: n for (outcome,), n in metrics.ACKS.counts.items()},
        }

    def refresh_gauges(self) -> None:
        metrics.KAFKA_UP.set(self.publisher.cluster.health.error is None)
        metrics.LEADER.set(self.election.leading)
        metrics.CONFIG_OK.set(self.configuration.error is None)
        metrics.IN_FLIGHT_BYTES.set(self.budget.used)
        for gauge, warnings in ((metrics.PROBLEMS, False), (metrics.WARNINGS, True)):
            gauge.clear()
            for kind, count in Counter(found.kind for found in health.failing(warnings)).items():
                gauge.labels(kind).set(count)
        for name, loop in loops.running.items():
            metrics.LOOP_PROGRESS.labels(name).set(loop.advanced_at or 0)
        if spool := self.publisher.spool:
            metrics.SPOOL_RECORDS.set(spool.stored.total())
            metrics.SPOOL_BYTES.set(spool.size)
            metrics.SPOOL_LIMIT_BYTES.set(spool.options.max_size)
            metrics.SPOOL_AGE_SECONDS.set(spool.age)
        states = Counter((row["name"], row["state"]) for row in self._subscriptions())
        last_event_at: dict[str, float] = {}
        for slot, own in self.store.evidence.own.items():
            name = slot.partition("@")[0]
            last_event_at[name] = max(own.at, last_event_at.get(name, 0))
        metrics.SUBSCRIPTIONS.clear()
        metrics.LAST_EVENT.clear()
        for name in self.goals.settings.subscriptions:
            metrics.LAST_EVENT.labels(name).set(last_event_at.get(name, 0))
            for state in STATES:
                metrics.SUBSCRIPTIONS.labels(name, state).set(states[name, state])

    def _subscriptions(self) -> list[Json]:
        everything = self.goals.by_slot()
        entries = {
            slot: transitions.blank(goal)
            for slot, goal in everything.items()
            if slot not in self.store.entries
        }
        entries |= {
            s: e for s, e in self.store.entries.items() if s in everything or e.phase is not Phase.DELETED
        }
        placed = {entry.subscription for entry in entries.values()}
        for name, subscription in self.goals.settings.subscriptions.items():
            if name not in placed:
                error = "the NRF has not listed any producer for it"
                entries[name] = Entry(
                    slot=name, subscription=name, producer=subscription.producer, error=error
                )
        return [self._subscription(entry, everything.get(slot)) for slot, entry in sorted(entries.items())]

    def _subscription(self, entry: Entry, goal: Goal | None) -> Json:
        observed = Observed(revision=self.goals.revision, loaded_at=self.goals.loaded_at)
        own = self.store.evidence.own.get(entry.slot)
        if goal:
            entry = as_shown(goal, entry, self.store.evidence.of(entry.slot), time.time())
        implicit = goal and goal.request is None and entry.phase is Phase.PENDING
        return {
            "name": entry.subscription,
            "producer": entry.producer,
            "apiRoot": goal.source.root if goal else None,
            "instance": entry.instance,
            "state": Phase.IMPLICIT.value if implicit else entry.state(time.time()),
            "error": entry.trouble or (overruled(goal, entry, observed) if goal else None),
            "remark": entry.remark,
            "expiry": entry.expiry and to_text(entry.expiry),
            "features": entry.features,
            "eventsNotGranted": list(entry.ungranted),
            "readable": entry.readable,
            "lastEventAt": own and to_text(own.at),
        }
