"""What is known of each producer. It is learnt from any of its subscriptions, and holds for them all."""

from collections.abc import Callable

from bridge import clock
from bridge.logs import log
from bridge.replicas.state import SharedState, Table, parsed
from bridge.subscriptions.life.effects import About, Effect, Granted, Missing, Outcome, Post, Read, Unreadable
from bridge.subscriptions.life.states import Entry, Knowledge, Live, Place, Reads
from bridge.subscriptions.life.stored import StoredProducer

_SAMPLE = 32
_RESTART = 16  # losses in a row
_FRESH = 60.0  # so soon after it was made, a subscription can hardly have been lost or changed
_CLOCKS_AGREE = 2.0
_KEPT_UNUSED = 600.0


class Producer:
    """One producer of the configuration, at one address."""

    def __init__(self) -> None:
        self.known = Knowledge()
        self.slots: dict[str, None] = {}  # whose subscriptions are live there, oldest first
        self.used_at = clock.now()
        self._read_at = 0.0  # when it last showed one
        self._losses, self._losing_since = 0, 0  # in a row, and the generation that was next at the first
        self._doubted_at = 0.0
        self._unchecked: list[str] = []

    def learn(self, effect: Effect, outcome: Outcome, next_generation: int, now: float) -> None:
        if isinstance(outcome, Granted):
            self._learn_of_leases(effect, outcome)
        if isinstance(effect, Read) and isinstance(outcome, Granted):
            self.known, self._read_at = self.known._replace(reads=Reads.YES, tried=0), now
            self._losses = 0 if effect.entry.generation < self._losing_since else self._losses
        elif isinstance(effect, Read) and isinstance(outcome, Missing | Unreadable):
            self._learn_of_reading(effect, outcome, now)
        if (
            isinstance(effect, About)
            and self.has_lost(effect, outcome)
            and effect.entry.generation >= self.known.restarted
        ):
            if not self._losses or effect.entry.generation >= self._losing_since:
                self._losses, self._losing_since = 0, next_generation
            self._losses += 1
            if self._losses >= _RESTART:
                self.known, self._losses = self.known._replace(restarted=self._losing_since), 0

    def has_lost(self, effect: About, outcome: Outcome) -> bool:
        """Whether it has lost a subscription. One for a number of reports was meant to end."""
        missing = isinstance(outcome, Missing) and (outcome.surely or self.known.reads is Reads.YES)
        live = isinstance(effect.entry.state, Live)
        return missing and live and not effect.goal.most_reports and effect.goal.part is None

    def _learn_of_leases(self, effect: Effect, outcome: Granted) -> None:
        grant, known = outcome.grant, self.known
        if grant.expiry is not None and abs(grant.clock_ahead - known.clock_ahead) > _CLOCKS_AGREE:
            known = known._replace(clock_ahead=round(grant.clock_ahead))
        if isinstance(effect, Post) and grant.known:
            lifetime, last = grant.lifetime or 0, known.lifetime or 0
            known = known._replace(lifetime=grant.lifetime) if abs(lifetime - last) > lifetime / 10 else known
        self.known = known

    def _learn_of_reading(self, effect: Read, outcome: Missing | Unreadable, now: float) -> None:
        held, reads = effect.held, Reads.NO
        if isinstance(outcome, Missing) and outcome.surely:
            return
        if isinstance(outcome, Unreadable) and not outcome.for_good:
            reads = Reads.REFUSED
        if self.known.reads is Reads.YES:  # it may have been replaced by a program that reads none
            never_shown = self._read_at < held.confirmed_at and now - held.confirmed_at < _FRESH
            if (
                reads is Reads.REFUSED
                or not never_shown
                or (isinstance(outcome, Missing) and effect.entry.misses < 2)
            ):
                return
        if self.known.reads in (Reads.UNTRIED, Reads.YES):
            log.info(
                "the producer cannot read subscriptions back; set `silence` to notice a loss",
                producer=effect.entry.producer,
            )
        self.known = self.known._replace(
            reads=reads, tried=max(self.known.tried, effect.entry.generation + 1)
        )

    def sample(self, now: float, last_seen: float | None = None) -> list[str]:
        """Slots to read back out of turn, since the producer may have restarted, or has lost one that was
        `last_seen` then.

        Each of them that turns out lost asks for another sample. So after a restart all get read, and after a
        single loss only one sample does.
        """
        if last_seen is None or last_seen > self._doubted_at or not self._doubted_at:
            self._doubted_at, self._unchecked = now, list(reversed(self.slots))
        chosen, self._unchecked[-_SAMPLE:] = self._unchecked[-_SAMPLE:], []
        return chosen


class Producers(Table):
    """By the producer's name and apiRoot. The leader learns, and the others read what it has stored."""

    def __init__(self, state: SharedState) -> None:
        self.all: dict[str, Producer] = {}
        self.on_doubt: list[Callable[[Producer], None]] = []  # called when its subscriptions stand otherwise
        self._stored: dict[str, Knowledge] = {}
        self._log = state.log
        state.tables["producer"] = self

    def at(self, place: Place) -> Producer:
        key = f"{place.producer}@{place.root}"
        return self.all.get(key) or self.all.setdefault(key, Producer())

    def known_at(self, place: Place) -> Knowledge:
        producer = self.all.get(f"{place.producer}@{place.root}")
        return producer.known if producer else Knowledge()

    def tell(self, producer: Producer, before: Knowledge) -> None:
        """Call this after a change of what is known."""
        if (before.reads, before.restarted) != (producer.known.reads, producer.known.restarted):
            for callback in self.on_doubt:
                callback(producer)

    def follow(self, slot: str, before: Entry | None, after: Entry | None) -> None:
        was, now = (
            entry.resource if entry and isinstance(entry.state, Live) else None for entry in (before, after)
        )
        if was and not (now and now.place == was.place):
            self.at(was.place).slots.pop(slot, None)
        if now:
            self.at(now.place).slots[slot] = None

    def take_as_readable(self, place: Place) -> None:
        """Note that it answers read-backs, which earlier releases stored with each entry."""
        if (producer := self.at(place)).known.reads is Reads.UNTRIED:
            before, producer.known = producer.known, producer.known._replace(reads=Reads.YES)
            self.tell(producer, before)

    def take(self, name: str, value: bytes | None, fresh: bool) -> None:
        if value is None:
            self._stored.pop(name, None)
            if name in self.all and not self.all[name].slots:
                del self.all[name]
        elif (known := StoredProducer.model_validate(parsed(value)).known()) != self._stored.get(name):
            producer = self.all.get(name) or self.all.setdefault(name, Producer())
            before, producer.known, self._stored[name] = producer.known, known, known
            self.tell(producer, before)

    async def save(self) -> None:
        """Store what has been learnt, and drop the producers that have long had no subscription."""
        now, news = clock.now(), dict[str, Knowledge | None]()
        for key, producer in self.all.items():
            producer.used_at = now if producer.slots else producer.used_at
            if now - producer.used_at > _KEPT_UNUSED:
                news[key] = None
            elif producer.known != self._stored.get(key):
                news[key] = self._stored[key] = producer.known
        try:
            if news:
                await self._log.write(
                    {
                        f"producer/{key}": known and StoredProducer(**known._asdict()).encoded()
                        for key, known in news.items()
                    }
                )
        except BaseException:
            self._stored = {key: known for key, known in self._stored.items() if key not in news}
            raise
