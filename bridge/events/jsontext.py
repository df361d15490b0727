"""JSON in and out with nothing lost: long numbers, repeated names and broken Unicode survive."""

import json
import re
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from functools import lru_cache, partial
from json.encoder import encode_basestring
from typing import Any

import jiter

from bridge.errors import Problem
from bridge.events import bulk

MAX_DEPTH = 32  # TS 29.501 §6.2
_MOST_AT_ONCE = 200_000  # values
_SURROGATE = re.compile(r"[\ud800-\udfff]")
_JOINED_AT_ONCE = 4096
_INDEX = re.compile(r"/[0-9]+(?=/|$)")


@dataclass(frozen=True)
class Repeated:
    """The values of a name that came more than once in one object."""

    values: list[Any]


@dataclass(frozen=True)
class _LongNumber:
    text: str


def parse(body: bytes) -> Any:
    """Read JSON, with fractions as Decimal. Raises Problem if it is not JSON, or holds too much."""
    if len(body) > bulk.WORTH_COUNTING and bulk.count_values(body) > _MOST_AT_ONCE:
        return _parse_unusual(body)  # slower, but it lets other threads run, which jiter does not
    try:
        return jiter.from_json(
            body, allow_inf_nan=False, catch_duplicate_keys=True, float_mode="decimal", cache_mode="keys"
        )
    except ValueError:
        return _parse_unusual(body)


def _parse_unusual(body: bytes) -> Any:
    encoding, hook = json.detect_encoding(body), partial(_object, set())
    try:
        # A byte that is not UTF-8 becomes a lone surrogate, which costs one value and not the body.
        text = body.decode(encoding, "surrogateescape" if encoding.startswith("utf-8") else "surrogatepass")
        return json.loads(
            text, object_pairs_hook=hook, parse_int=_integer, parse_float=_fraction, parse_constant=_refuse
        )
    except RecursionError:
        raise _too_deep() from None
    except json.JSONDecodeError as error:
        detail = f"not JSON: {error.msg.removesuffix(' at')} at character {error.pos}"
    except UnicodeDecodeError:
        detail = f"not JSON: not valid {encoding}"
    raise Problem(400, "INVALID_MSG_FORMAT", detail)


def _object(names: set[str], pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """`names` gathers those of the whole text. A repeated one takes no memory, and each new one much."""
    found: dict[str, Any] = {}
    for name, value in pairs:
        if name not in found:
            found[name] = value
        elif isinstance(found[name], Repeated):
            found[name].values.append(value)
        else:
            found[name] = Repeated([found[name], value])
    names.update(found)
    if len(names) > bulk.MAX_NAMES:
        raise bulk.beyond(f"{bulk.MAX_NAMES} different names")
    return found


def _integer(text: str) -> int | _LongNumber:
    return int(text) if len(text) < 400 else _LongNumber(text)


def _fraction(text: str) -> Decimal | _LongNumber:
    try:
        return Decimal(text)
    except InvalidOperation:
        return _LongNumber(text)


def _refuse(constant: str) -> None:
    raise Problem(400, "INVALID_MSG_FORMAT", f"not JSON: {constant} is not a number")


def _too_deep() -> Problem:
    return Problem(400, "INVALID_MSG_FORMAT", f"nested deeper than {MAX_DEPTH} levels")


def dump(value: Any, room: int) -> str:
    """JSON text of what `parse` gave. Raises Problem if it nests deeper than `room`."""
    kind = type(value)
    if kind is str:
        return encode_basestring(value if is_text(value) else _SURROGATE.sub(_spelled_out, value))
    if kind is int or kind is Decimal:
        return str(value)
    if kind is dict or kind is list:
        if room <= 0:
            raise _too_deep()
        if kind is list:
            runs = (value[at : at + _JOINED_AT_ONCE] for at in range(0, len(value), _JOINED_AT_ONCE))
            return _bracketed("[]", [",".join([dump(item, room - 1) for item in run]) for run in runs])
        members = [
            f"{dump(name, 0)}:{dump(one, room - 1)}"
            for name, member in value.items()
            for one in (member.values if type(member) is Repeated else (member,))
        ]
        return _bracketed("{}", members)
    if kind is Repeated:
        return dump(value.values, room + 1)
    return value.text if kind is _LongNumber else json.dumps(value)


def _bracketed(brackets: str, parts: list[str]) -> str:
    """Join parts within brackets. These go on the first and last part, which saves a copy of the whole."""
    if not parts:
        return brackets
    parts[0] = brackets[0] + parts[0]
    parts[-1] += brackets[1]
    return ",".join(parts)


def _spelled_out(surrogate: re.Match[str]) -> str:
    """Lone surrogates as six characters of text, since many engines fail at JSON's own escape for one."""
    return f"\\u{ord(surrogate[0]):04x}"


def is_broken(value: Any) -> bool:
    """Whether any string or name in it has a lone surrogate, or a byte that was not UTF-8."""
    kind = type(value)
    if kind is dict:
        return any(map(is_broken, value)) or any(map(is_broken, value.values()))
    if kind is list or kind is Repeated:
        return any(map(is_broken, value if kind is list else value.values))
    return kind is str and not is_text(value)


def is_text(value: Any) -> bool:
    """Whether this is a string that UTF-8 can hold, that is, one with no lone surrogate."""
    if type(value) is not str:
        return False
    try:
        return value.isascii() or bool(value.encode())
    except UnicodeEncodeError:
        return False


def pointer_step(name: str) -> str:
    """One step of an RFC 6901 pointer. A lone surrogate is spelled `~ud800`, which nothing else can be."""
    step = name.replace("~", "~0").replace("/", "~1")
    if is_text(step):
        return step
    return "".join(f"~u{ord(c):04x}" if "\ud800" <= c <= "\udfff" else c for c in step)


@lru_cache(4096)
def without_indexes(pointer: str) -> str:
    """A pointer fit to count by: without indexes it is a path through a schema, and those are few."""
    return _INDEX.sub("", pointer)
