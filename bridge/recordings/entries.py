"""One notification as a file holds it, and its line in a recording.

Format 1 of a recording is JSON lines with `time`, `service`, `headers` and `body`, which is the text
received. Bytes that are no text are in `bodyBase64`. A line may also have `v`, and any of `ORIGIN`.
"""

import base64
import json
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

from bridge.events.jsontext import is_text

FORMAT = 1
# What the bridge knew of it. `id` is what its eventIds begin with, and the last three are of its
# subscription.
ORIGIN = ("id", "subscription", "producer", "producerInstance", "dialect", "scope", "supi", "gpsi")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_LAST_SECOND = 2**33


@dataclass(slots=True)
class Entry:
    place: str  # such as "line 7" or "frame 120"
    body: bytes
    micros: int | None = None  # when it was received
    service: str | None = None
    headers: dict[str, str] = field(default_factory=dict)
    origin: dict[str, str] = field(default_factory=dict)
    sender: str = ""  # its address
    path: str | None = None  # set where it is one of many requests, of which most may be no notifications

    def line(self) -> str:
        try:
            body = {"body": self.body.decode()}
        except UnicodeDecodeError:
            body = {"bodyBase64": base64.b64encode(self.body).decode()}
        time = (_EPOCH + timedelta(microseconds=self.micros or 0)).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
        head = {"v": FORMAT, "time": time, "service": self.service, **self.origin, "headers": self.headers}
        return json.dumps(head | body, separators=(",", ":"))


class Unread(NamedTuple):
    """Something in a file that gives no records."""

    place: str
    why: str
    certain: bool = True  # false if it may have held no notification


def is_a_line(value: Any) -> bool:
    return isinstance(value, dict) and ("body" in value or "bodyBase64" in value)


def entry_of(line: dict[str, Any], place: str) -> Entry:
    """One line of a recording as an entry. Raises ValueError."""
    if str(line.get("v") or FORMAT) != str(FORMAT):
        raise ValueError(f"`v` is not {FORMAT}; if a later version wrote it, upgrade sbi-bridge")
    body, headers, service = line.get("body"), line.get("headers") or {}, line.get("service")
    if body is None:
        body = base64.b64decode(str(line.get("bodyBase64") or ""))
    else:
        body = (body if isinstance(body, str) else json.dumps(body)).encode(errors="surrogatepass")
    if not isinstance(headers, dict):
        raise ValueError("`headers` is no object")
    origin = {name: line[name] for name in ORIGIN if line.get(name) is not None}
    if not all(isinstance(text, str) and len(text) < 256 and is_text(text) for text in origin.values()):
        raise ValueError(f"each of {', '.join(origin)} must be a short text")
    return Entry(
        place,
        body,
        _micros(line.get("time")),
        None if service is None else str(service).strip().lower(),
        {name.lower(): str(value) for name, value in headers.items()},
        origin,
        path=str(line["path"]) if "path" in line else None,
    )


def _micros(time: Any) -> int | None:
    if time is None:
        return None
    with suppress(ValueError):
        if 0 <= (seconds := float(str(time))) < _LAST_SECOND:
            return round(seconds * 1e6)
    with suppress(ValueError):
        if (moment := datetime.fromisoformat(str(time).strip().upper())).tzinfo and moment >= _EPOCH:
            return (moment - _EPOCH) // timedelta(microseconds=1)
    raise ValueError(
        "`time` is neither seconds since 1970, nor a time with a zone such as 2030-01-31T12:00:00Z"
    )
