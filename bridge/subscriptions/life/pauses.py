"""How long the machine waits, in seconds. A `share` is between 0 and 1, and spreads slots out."""

LONGEST = 600.0
LONGEST_BACKOFF = 30.0
SOONEST_RENEWAL = 0.5
BLIND_RENEWAL = 5.0  # between renewals of a lease whose length we cannot tell
COUNTING = 3.0  # for the replicas to share how many reports they have had
MOVING = 5.0  # for the AMF that a subscription has moved to, to tell us
FIRST_READ_AGAIN = 2.0
SECOND_LOOK = 50.0  # for a subscription whose DELETE got a bare 404


def backoff(failures: int) -> float:
    return min(0.5 * 2.0 ** min(failures, 10), LONGEST_BACKOFF)


def growing(tries: int) -> float:
    """The pause after so many POSTs in a row that may each have left a subscription behind: 5, 20, 80 s and
    so on.
    """
    return min(5 * 4.0 ** min(tries - 1, 10), LONGEST)


def until_renewal(lifetime: float, share: float) -> float:
    return max(SOONEST_RENEWAL, lifetime * (0.5 + share / 4))


def for_a_ue(share: float) -> float:
    """The pause before asking again for a UE that nobody serves."""
    return 20 + 25 * share
