"""Sums up where producers break the specification, with examples that name no UE."""

import re
from collections import Counter
from typing import Any

from bridge.events.jsontext import without_indexes
from bridge.logs import scrub

_MOST = 2000
_PERSONAL = re.compile(r"supi|gpsi|pei|imsi|imei|msisdn|addr|prefix|mac|ueid|fqdn", re.IGNORECASE).search
_TIME_OR_NUMBER = re.compile(r'"?(-?[0-9]{1,10}(\.[0-9]+)?|[0-9]{4}-[0-9:.TZ +-]{8,30})"?').fullmatch
# An attribute's name or an identity's type, which stay, or else any one letter or digit.
_PARTS = re.compile(r'("[A-Za-z]{2,}[A-Za-z46]*":|\b(?:imsi|msisdn|imei|imeisv|nai|extid)-)|\w')
HEAD = ("PRODUCER", "EVENT", "ATTRIBUTE", "COUNT", "EXAMPLE")


class Deviations:
    def __init__(self) -> None:
        self._counts: Counter[tuple[str, str, str, bool]] = Counter()
        self._examples: dict[tuple[str, str, str, bool], str] = {}

    def add(self, producer: str, event: str, pointer: str, text: str, count: int = 1) -> None:
        """`text` is what was received, and empty if nothing was."""
        key = producer, event, without_indexes(pointer), bool(text)
        if key not in self._counts and len(self._counts) >= _MOST:
            key = "…", "…", "(others)", True
        self._counts[key] += count
        if key not in self._examples:
            self._examples[key] = _example(pointer, text)

    def rows(self) -> list[tuple[Any, ...]]:
        ordered = sorted(self._counts.items(), key=lambda item: (item[0][0], -item[1], item[0]))
        return [(key[0], scrub(key[1]), scrub(key[2]), count, self._examples[key]) for key, count in ordered]


def _example(pointer: str, text: str) -> str:
    """The text to show a vendor. An identity in it keeps only its shape."""
    if not text:
        return "(missing)"
    if _PERSONAL(pointer) or text[0] in "{[":
        return scrub(_PARTS.sub(lambda part: part[1] or "#", text[:200]))[:60]
    return text if _TIME_OR_NUMBER(text) else scrub(text)[:60]
