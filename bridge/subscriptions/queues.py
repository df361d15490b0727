"""The slots that wait for their turn at one producer. The pressing ones go first, and routine goes slowly."""

from collections import OrderedDict
from enum import IntEnum
from itertools import islice, takewhile

from bridge.subscriptions.pace import Pace


class Lane(IntEnum):
    """In the order of their turns."""

    RENEWAL = 1
    CHANGE = 2
    SUSPICION = 3  # a read-back, when there is reason to think that the subscription is gone
    RETRY = 4
    ROUTINE = 5  # any other read-back
    FLEET_ROUTINE = 6  # apart, so that a fleet does not delay the others' read-backs


_SHARES = {Lane.RETRY: 0.5, Lane.ROUTINE: 0.1, Lane.FLEET_ROUTINE: 0.1}  # of the producer's `max_rate`
_SAMPLE = 32


class Queue:
    def __init__(self) -> None:
        self.under_way = 0
        self.concurrency, self.rate = 1, 1.0  # as the producer's settings have them
        self._lanes: dict[Lane, OrderedDict[str, None]] = {lane: OrderedDict() for lane in Lane}
        self._paces = {lane: Pace() for lane in _SHARES}
        self._seen: OrderedDict[str, float] = (
            OrderedDict()
        )  # when each slot was last seen there, oldest first
        self._suspected_at = 0.0

    def put(self, slot: str, lane: Lane) -> None:
        """One that waits in this lane already keeps its place."""
        if slot not in self._lanes[lane]:
            self.remove(slot)
            self._lanes[lane][slot] = None

    def remove(self, slot: str) -> None:
        for waiting in self._lanes.values():
            waiting.pop(slot, None)

    def take(self, now: float) -> tuple[str, Lane] | None:
        for lane, waiting in self._lanes.items() if self.under_way < self.concurrency else ():
            pace = self._paces.get(lane)
            if waiting and (pace is None or pace.is_free(now)):
                if pace:
                    pace.take(self.rate * _SHARES[lane], now)
                return waiting.popitem(last=False)[0], lane
        return None

    def know(self, slot: str) -> None:
        """It is active at this producer, as far as we have heard."""
        if slot not in self._seen:
            self._seen[slot] = 0
            self._seen.move_to_end(slot, last=False)

    def saw(self, slot: str, now: float) -> None:
        self._seen[slot] = now
        self._seen.move_to_end(slot)

    def forget(self, slot: str) -> None:
        self._seen.pop(slot, None)

    def suspects(self, now: float, lost: str | None = None) -> list[str]:
        """Some slots to read back, since one was found `lost`, or the producer may have restarted.

        Each of them that is lost too brings more. So a restart has all read, and a single loss a few.
        """
        if lost is None or self._seen.get(lost, 0) > self._suspected_at or not self._suspected_at:
            self._suspected_at = now
        unseen = takewhile(lambda item: item[1] < self._suspected_at, self._seen.items())
        chosen = [slot for slot, _ in islice(unseen, _SAMPLE)]
        for slot in chosen:
            self.saw(slot, self._suspected_at)
        return chosen
