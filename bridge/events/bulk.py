"""Counts the values in a large JSON text without parsing it, since they decide the memory it will take."""

import json
import re

from bridge.errors import Problem

MAX_VALUES = 2048 * 1024  # TS 29.501 §6.2 allows as many leaves
MAX_CONTAINERS = 500_000
MAX_NAMES = 100_000  # in one object, and different ones in all
WORTH_COUNTING = 400_000  # bytes; a shorter text can do no harm

_PIECE = 262_144
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"{}[]:,.eErs'))
_INNERMOST = re.compile(rb"\{:*\}")
_DEEPEST = 32


def count_values(body: bytes) -> int:
    """About how many values it holds. Raises Problem beyond a limit."""
    if not (encoding := json.detect_encoding(body)).startswith("utf-8"):
        body = body.decode(encoding, "replace").encode()
    skeleton = _outside_strings(body)
    count = skeleton.count
    containers = count(b"{") + count(b"[")
    # A number with a point or an exponent takes twice the memory. The `e` of `true` and `false` is not one.
    fractions = max(count(b"."), count(b"e") + count(b"E") - count(b"r") - count(b"s"))
    # One character beyond ASCII can make Python hold the whole text in four bytes a character.
    widening = 0 if body.isascii() else len(body) // 32
    values = count(b",") + containers + fractions + widening
    if values > MAX_VALUES:
        raise beyond(f"{MAX_VALUES} values")
    if containers > MAX_CONTAINERS:
        raise beyond(f"{MAX_CONTAINERS} objects and arrays")
    names = skeleton.translate(None, b"[],.eErs")
    for _ in range(_DEEPEST):  # each round takes away the objects that hold no other
        if b":" * (MAX_NAMES + 1) in names:
            raise beyond(f"{MAX_NAMES} names in one object")
        if len(names) <= MAX_NAMES or (fewer := _INNERMOST.sub(b"", names)) == names:
            break
        names = fewer
    return values


def _outside_strings(body: bytes) -> bytes:
    """The structural characters. It goes piece by piece, so that other threads get their turn."""
    text = body.replace(b"\\\\", b"").replace(b'\\"', b"").translate(None, _NOT_STRUCTURE)
    kept, in_string = [], 0
    for start in range(0, len(text), _PIECE):
        parts = text[start : start + _PIECE].split(b'"')
        kept.append(b"".join(parts[in_string::2]))
        in_string ^= (len(parts) - 1) % 2
    return b"".join(kept)


def beyond(limit: str) -> Problem:
    return Problem(413, None, f"the body holds more than {limit}")
