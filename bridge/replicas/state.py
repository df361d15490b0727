"""What the state topic holds, as tables that every replica keeps in memory.

In format 1 a key is `kind/name`, and its value is JSON whose `v` is the format. The kinds are:

- `notice`: a `Notice`, from one process to all.
- `heard`: what the replicas know of one slot's events. See `evidence.py`.
- `replica`: how one replica is. See `roster.py`.
- `watched`: what the `nrf.nf-status` topic last told of one NF type. See `nrf/watch.py`.
- `entry` and `producer`: see `subscriptions/life/stored.py`.

Kinds and fields may be added without raising `v`. A reader skips such kinds.
"""

import asyncio
import json
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any

from pydantic import BaseModel, ConfigDict

from bridge import clock
from bridge.errors import Transient
from bridge.health import incident
from bridge.logs import scrub
from bridge.replicas.log import StateLog
from bridge.tasks import Tasks

FORMAT = 1
UNREADABLE = (ValueError, TypeError, KeyError, RecursionError)

# The names of notices.
UNSUBSCRIBED = "unsubscribed"  # `sbi-bridge unsubscribe` has run
FLEET_KEY = "fleet-key"  # it holds the key of the hashes that stand for UEs in slots
CLAIM = "claim"  # which deployment has these topics
OUTSIDER = "outsider"  # another deployment is running with the same prefix
NRF_CHANGED = "nrf-changed"  # the NRF has reported a change among its network functions
NRF_SUBSCRIPTIONS = "nrf-subscriptions"  # it holds the URLs of our NF status subscriptions
ACKS_COME = "acks-come"  # a replica has lately had an ack command
ACKS_DONE = "acks-done"  # with a partition's number: it holds a commit that Kafka did not take
GAP = "gap/"  # with a subscription's name, or none for all: events below its generation were missed
FORGOTTEN = "forgotten"  # entries up to its generation have been deleted

_LOADING_TIME = 60.0
_CLOCKS_AGREE, _LONGEST_LAG = 2.0, 30.0


class LaterFormat(Exception):
    """A later release wrote this record, and this one leaves it alone."""


class Stored(BaseModel):
    model_config = ConfigDict(frozen=True)

    v: int = FORMAT

    def encoded(self) -> bytes:
        return self.model_dump_json().encode()


class Notice(Stored):
    at: float  # by its writer's wall clock
    sealed: str | None = None
    public_url: str | None = None  # of its writer. It is only shown and compared, never dialled.
    generation: int = 0


def parsed(value: bytes) -> dict[str, Any]:
    """A record of the state topic, as JSON. Raises LaterFormat, or one of UNREADABLE."""
    stored: dict[str, Any] = json.loads(value)
    if stored["v"] > FORMAT:
        raise LaterFormat
    return stored


def clock_offset(written: float, fresh: bool) -> float:
    """What to add to a record's times to get steady ones. Its writer stamped it as `written`.

    The writer's wall clock is taken to be ours, unless the stamp shows that it is not.
    """
    age = time.time() - written
    other_clock = written and (age < -_CLOCKS_AGREE or (fresh and age > _LONGEST_LAG))
    return clock.now() - (written if other_clock else time.time())


class Table:
    """Keeps the records of one kind. The methods are those of `log.Reader`."""

    def begin(self) -> None:
        pass

    def take(self, name: str, value: bytes | None, fresh: bool) -> None:
        """It may raise as `parsed` does."""
        raise NotImplementedError

    def reached_end(self) -> None:
        pass


class Notices(Table):
    def __init__(self, log: StateLog) -> None:
        self.on_read: Callable[[str], None] = lambda name: None
        self._log = log
        self._last: dict[str, Notice] = {}

    def take(self, name: str, value: bytes | None, fresh: bool) -> None:
        if value is None:
            self._last.pop(name, None)
        else:
            self._keep(name, Notice.model_validate(parsed(value)))
            self.on_read(name)

    def _keep(self, name: str, notice: Notice) -> None:
        """Keep a notice, unless a later generation has come before it."""
        if name not in self._last or notice.generation >= self._last[name].generation:
            self._last[name] = notice

    def get(self, name: str) -> Notice | None:
        return self._last.get(name)

    def given_at(self, name: str) -> float:
        """When a notice was last given, or 0."""
        return self._last[name].at if name in self._last else 0

    def generation_in(self, name: str) -> int:
        return self._last[name].generation if name in self._last else 0

    def sealed_in(self, name: str) -> str:
        """What a notice last held, or nothing."""
        return (self._last[name].sealed if name in self._last else None) or ""

    async def give(
        self, name: str, sealed: str | None = None, public_url: str | None = None, generation: int = 0
    ) -> None:
        notice = Notice(at=time.time(), sealed=sealed, public_url=public_url, generation=generation)
        await self._log.write({f"notice/{name}": notice.encoded()})
        self._keep(name, notice)


class SharedState:
    def __init__(self, log: StateLog) -> None:
        self.log = log
        self.notices = Notices(log)
        self.tables: dict[str, Table] = {"notice": self.notices}  # by kind; add each before `follow`
        self.loaded = asyncio.Event()

    async def follow(self) -> None:
        await self.log.follow(self)

    @asynccontextmanager
    async def following(self) -> AsyncIterator[None]:
        """For a command: within the block, the whole topic has been read. Raises Transient."""
        reading = Tasks()
        reading.start(self.follow())
        try:
            with suppress(TimeoutError):
                await asyncio.wait_for(self.loaded.wait(), _LOADING_TIME)
            if not self.loaded.is_set():
                raise Transient(f"cannot read the state topic: {self.log.trouble}")
            yield
        finally:
            await reading.finish()

    def begin(self) -> None:
        for table in self.tables.values():
            table.begin()

    def take(self, key: str, value: bytes | None, fresh: bool) -> None:
        kind, _, name = key.partition("/")
        try:
            if kind in self.tables:
                self.tables[kind].take(name, value, fresh)
        except LaterFormat:
            pass
        except UNREADABLE:
            why = f"a record in the state topic is unreadable, and was skipped: {scrub(name)}"
            incident("the state topic's records", why, warning=True)

    def reached_end(self) -> None:
        for table in self.tables.values():
            table.reached_end()
        self.loaded.set()
