"""RFC 3339 times as microseconds since 1970, which is how records hold them."""

import re
from datetime import UTC, datetime, timedelta

_RFC_3339 = re.compile(
    r"\d{4}-\d\d-\d\d[Tt](?:[01]\d|2[0-3]):\d\d:\d\d(?:\.\d+)?(?:[Zz]|[+-]\d\d:[0-5]\d)", re.ASCII
).fullmatch
_from_iso = datetime.fromisoformat
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
# Outside the years 1 to 9999, readers fail to turn the number back into a time.
_FIRST = (datetime.min.replace(tzinfo=UTC) - _EPOCH) // _MICROSECOND
_LAST = (datetime.max.replace(tzinfo=UTC) - _EPOCH) // _MICROSECOND


def to_micros(text: object) -> int:
    """Read a time, or raise ValueError. A leap second is the last microsecond of its minute."""
    if not isinstance(text, str) or not _RFC_3339(text):
        raise ValueError("not an RFC 3339 time with a zone, such as 2030-01-31T12:00:00Z")
    if text[17] == "6" and text[18] == "0":
        text = f"{text[:17]}59.999999{text[19:].lstrip('.0123456789')}"
    micros = (_from_iso(text.upper()) - _EPOCH) // _MICROSECOND
    if not _FIRST <= micros <= _LAST:
        raise ValueError("outside the years 1 to 9999")
    return micros


def to_text(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
