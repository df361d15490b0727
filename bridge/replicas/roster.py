"""Each replica's own word on how it is, so that any of them can show the whole deployment."""

import socket
import time

from pydantic import Field

from bridge import clock
from bridge.replicas.state import SharedState, Stored, Table, clock_offset, parsed

EVERY = 10.0  # a replica speaks at least this often
SILENT_AFTER = 3.5 * EVERY
KEPT = 3600.0  # after its last word. The view `feed_gaps` waits as long for a replica that did not stop.
MOST_FEEDS = 200
_MOST_REPLICAS = 1000


class Member(Stored):
    """What one replica last said of itself. Times are on its own wall clock."""

    written: float
    version: str
    healthy: bool
    verdict: str
    leader: bool
    rate: float  # events a second
    stopped: bool = False
    # By `Source.shown_as`: the time of the last event, and the rate.
    feeds: dict[str, tuple[float, float]] = Field(default_factory=dict)


def name_of(port: int) -> str:
    """A replica's name. It outlasts a restart, and differs between replicas on one host."""
    return f"{socket.gethostname()}:{port}"


class Roster(Table):
    def __init__(self, state: SharedState, name: str) -> None:
        self.name = name
        self.others: dict[str, Member] = {}
        self.predecessor: Member | None = None  # the last word of an earlier process of this name
        self._offsets: dict[str, float] = {}  # which make steady times of each one's
        self._in_touch_since: float | None = None
        self._log = state.log
        self._started = time.time()
        state.tables["replica"] = self

    def take(self, name: str, value: bytes | None, fresh: bool) -> None:
        if value is None:
            self.others.pop(name, None)
            self._offsets.pop(name, None)
            return
        member = Member.model_validate(parsed(value))
        if name == self.name:
            self.predecessor = member if member.written < self._started else self.predecessor
        elif name in self.others or len(self.others) < _MOST_REPLICAS:
            self.others[name], self._offsets[name] = member, clock_offset(member.written, fresh)

    def heard_at(self, name: str) -> float:
        return self.others[name].written + self._offsets[name]

    def running(self) -> dict[str, Member]:
        """The others that have spoken lately, and have not stopped."""
        return {
            name: member
            for name, member in self.others.items()
            if not member.stopped and clock.now() - self.heard_at(name) < SILENT_AFTER
        }

    def unheard_for(self, seconds: float) -> list[str]:
        """The replicas that have been silent so long, not counting our own time without Kafka."""
        if self._in_touch_since is None or clock.now() - self._in_touch_since < SILENT_AFTER:
            return []
        return [name for name in self.others if clock.now() - self.heard_at(name) > seconds]

    def vanished(self) -> list[str]:
        return [name for name in self.unheard_for(SILENT_AFTER) if not self.others[name].stopped]

    def last_event_at(self, shown_as: str) -> float:
        """When any other replica last had an event of this subscription."""
        times = (
            member.feeds[shown_as][0] + self._offsets[name]
            for name, member in self.others.items()
            if shown_as in member.feeds
        )
        return min(max(times, default=0), clock.now())

    def rate(self, shown_as: str) -> float:
        """This subscription's events a second, at all the other replicas together."""
        return sum(member.feeds.get(shown_as, (0, 0))[1] for member in self.running().values())

    async def speak(self, member: Member) -> None:
        """Write what this replica has to say to the state topic. Raises Transient."""
        since, self._in_touch_since = self._in_touch_since, None
        await self._log.write({f"replica/{self.name}": member.encoded()})
        self._in_touch_since = since or clock.now()

    async def forget(self, names: list[str]) -> None:
        await self._log.write({f"replica/{name}": None for name in names})
