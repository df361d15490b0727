"""Group commit: many callers, one write."""

import asyncio
from collections import defaultdict

from bridge.avro.catalog import Record
from bridge.errors import Transient


class GroupCommit:
    """Records that will be stored together, and those who wait for that."""

    def __init__(self) -> None:
        self.records: dict[str, list[Record]] = defaultdict(list)
        self._loop = asyncio.get_running_loop()
        self._waiters: list[asyncio.Future[None]] = []

    def add(self, topic: str, records: list[Record]) -> asyncio.Future[None]:
        """Each caller has a future of its own, so that one who is cancelled disturbs no other."""
        self.records[topic] += records
        waiter = self._loop.create_future()
        self._waiters.append(waiter)
        return waiter

    def settle(self, error: BaseException | None = None) -> None:
        for waiter in self._waiters:
            if waiter.done():
                continue
            if error:
                waiter.set_exception(Transient(str(error)))
            else:
                waiter.set_result(None)
