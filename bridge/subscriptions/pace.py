"""A rate limit: it gives out turns at even intervals."""

_BURST = 0.25  # what was not used in this many seconds may be used at once


class Pace:
    def __init__(self) -> None:
        self._free_at = 0.0

    def is_free(self, now: float) -> bool:
        return now >= self._free_at

    def take(self, rate: float, now: float) -> float:
        """Take the next turn at so many a second. Gives the seconds until it comes."""
        turn = max(self._free_at, now - _BURST)
        self._free_at = turn + 1 / rate
        return max(turn - now, 0)
