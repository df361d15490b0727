"""How far a group has got in one partition, when its records finish in any order."""

import json
from bisect import bisect_right
from itertools import pairwise

_MAX_METADATA = 4000  # brokers take 4096 characters by default


class Progress:
    """The offset to commit is that of the oldest unfinished record.

    What has finished beyond it goes in the commit's metadata, so that the next owner of the partition does
    not repeat it. Format 1 of that is `{"v": 1, "done": [start, end, start, end, …]}`, counted from the
    offset.
    """

    def __init__(self, offset: int = 0, metadata: str = "") -> None:
        self._open: dict[int, None] = {}  # in order
        self._next: int | None = None
        self._inherited = [offset + edge for edge in _edges(metadata)]

    def begin(self, offset: int) -> bool:
        """False if an earlier owner of the partition finished this record."""
        self._next = offset + 1
        if bisect_right(self._inherited, offset) % 2:
            return False
        self._open[offset] = None
        return True

    def finish(self, offset: int) -> None:
        self._open.pop(offset, None)

    def position(self) -> tuple[int, str] | None:
        """The offset and metadata to commit."""
        if self._next is None:
            return None
        first = next(iter(self._open), self._next)
        done = [(low + 1, high) for low, high in pairwise([*self._open, self._next]) if high > low + 1]
        ahead = zip(self._inherited[::2], self._inherited[1::2], strict=True)
        done += [(max(start, self._next), end) for start, end in ahead if end > self._next]
        while (
            len(text := json.dumps({"v": 1, "done": [e - first for span in done for e in span]}))
            > _MAX_METADATA
        ):
            del done[len(done) // 2 :]
        return first, text if done else ""


def _edges(metadata: str) -> list[int]:
    try:
        stored = json.loads(metadata)
        edges = [int(edge) for edge in stored["done"]] if stored["v"] == 1 else []
    except (ValueError, TypeError, KeyError):
        return []
    return edges if len(edges) % 2 == 0 and edges == sorted(edges) else []
