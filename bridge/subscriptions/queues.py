"""The slots that wait to send a request to one producer. Urgent ones go first, and routine ones slowly."""

from collections import OrderedDict
from enum import IntEnum
from itertools import islice, takewhile

from bridge.subscriptions.pace import Pace


class Priority(IntEnum):
    """In the order of their turns."""

    RENEWAL = 1
    CHANGE = 2
    SUSPICION = 3  # a read-back, when there is reason to think that the subscription is gone
    RETRY = 4
    ROUTINE = 5  # any other read-back
    FLEET_ROUTINE = 6  # apart, so that a fleet does not delay the others' read-backs


_SHARES = {
    Priority.RETRY: 0.5,
    Priority.ROUTINE: 0.1,
    Priority.FLEET_ROUTINE: 0.1,
}  # of the producer's `max_rate`
_SAMPLE = 32


class Queue:
    def __init__(self) -> None:
        self.under_way = 0
        self.concurrency, self.rate = 1, 1.0  # as the producer's settings have them
        self._waiting: dict[Priority, OrderedDict[str, None]] = {
            priority: OrderedDict() for priority in Priority
        }
        self._paces = {priority: Pace() for priority in _SHARES}
        # When the producer last confirmed each active slot, oldest first.
        self._seen: OrderedDict[str, float] = OrderedDict()
        self._suspected_at = 0.0

    def put(self, slot: str, priority: Priority) -> None:
        """One that waits in this priority already keeps its place."""
        if slot not in self._waiting[priority]:
            self.remove(slot)
            self._waiting[priority][slot] = None

    def remove(self, slot: str) -> None:
        for waiting in self._waiting.values():
            waiting.pop(slot, None)

    def take(self, now: float) -> tuple[str, Priority] | None:
        for priority, waiting in self._waiting.items() if self.under_way < self.concurrency else ():
            pace = self._paces.get(priority)
            if waiting and (pace is None or pace.is_free(now)):
                if pace:
                    pace.take(self.rate * _SHARES[priority], now)
                return waiting.popitem(last=False)[0], priority
        return None

    def know(self, slot: str) -> None:
        """Note an active slot that the producer has not confirmed to this leader yet."""
        if slot not in self._seen:
            self._seen[slot] = 0
            self._seen.move_to_end(slot, last=False)

    def saw(self, slot: str, now: float) -> None:
        self._seen[slot] = now
        self._seen.move_to_end(slot)

    def forget(self, slot: str) -> None:
        self._seen.pop(slot, None)

    def suspects(self, now: float, lost: str | None = None) -> list[str]:
        """A sample of slots to read back, since one was found `lost`, or the producer may have restarted.

        Each of them that turns out lost asks for another sample. So after a restart all get read, and after
        a single loss only one sample does.
        """
        if lost is None or self._seen.get(lost, 0) > self._suspected_at or not self._suspected_at:
            self._suspected_at = now
        unseen = takewhile(lambda item: item[1] < self._suspected_at, self._seen.items())
        chosen = [slot for slot, _ in islice(unseen, _SAMPLE)]
        for slot in chosen:
            self.saw(slot, self._suspected_at)
        return chosen
