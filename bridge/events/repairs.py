"""Repairs for invalid values that have one clear reading. Each gives a candidate, or None.

A candidate is validated again before it is used, so a repair need not check ranges or patterns.
"""

import ipaddress
import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import Any

from bridge.models.shapes import Scalar

Repair = Callable[[Any], Any]

_NTP_TO_UNIX = 2_208_988_800
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
# Fewer digits are a filler or a date, and more are some finer unit.
_SECONDS = re.compile(r"([0-9]{9,10})(?:\.([0-9]+))?").fullmatch
_LOOSE_TIME = re.compile(r"(.{10})[Tt ]([0-9:.]+)(?:([Zz])|([+-][0-9]{2}):?([0-9]{2}))").fullmatch
_NUMBER = re.compile(r"-?[0-9]{1,40}(\.[0-9]{1,40})?([eE][+-]?[0-9]{1,3})?").fullmatch


def as_text(value: Any) -> str:
    """A string or number as text. Anything else gives "", which no repair accepts."""
    return str(value) if type(value) in (str, int, Decimal) else ""


def canonical(name: str) -> str:
    """An enumeration's value as 3GPP spells it, however it was typed."""
    return re.sub(r"[\s-]+", "_", name.strip()).upper()


def micros_of_seconds(value: Any) -> int | None:
    """A time that is written as Unix or NTP seconds, in microseconds since 1970."""
    if not (match := _SECONDS(as_text(value))) or (seconds := int(match[1])) >= 2**32:
        return None
    if seconds >= _NTP_TO_UNIX:
        seconds -= _NTP_TO_UNIX
    return seconds * 1_000_000 + (int(match[2][:6].ljust(6, "0")) if match[2] else 0)


def repair_time(value: Any) -> str | None:
    if (micros := micros_of_seconds(value)) is not None:
        return (_EPOCH + timedelta(microseconds=micros)).isoformat()
    if match := _LOOSE_TIME(as_text(value)):
        return f"{match[1]}T{match[2]}{match[3] or f'{match[4]}:{match[5]}'}"
    return None


def _number(value: Any) -> Decimal | None:
    return Decimal(text) if _NUMBER(text := as_text(value).strip()) else None


def _integer(value: Any) -> int | None:
    number = _number(value)
    return int(number) if number is not None and number == number.to_integral_value() else None


def _boolean(value: Any) -> bool | None:
    return {"true": True, "false": False}.get(as_text(value).lower())


def _spelled(pattern: str, template: str) -> Repair:
    matches = re.compile(pattern).fullmatch
    return lambda value: template.format(*match.groups()) if (match := matches(as_text(value))) else None


def _ipv6(value: Any) -> str | None:
    address, slash, length = as_text(value).partition("/")
    try:
        return f"{ipaddress.IPv6Address(address)}{slash}{length}"
    except ValueError:
        return None


def _quantity(unit: str, spellings: str, kilo: str) -> Repair:
    """A number with no unit, or with a slip in the space or in the case of the prefix.

    `spellings` leaves out what could mean something else, such as `Bps` for `bps` or `b` for `B`.
    """
    matches = re.compile(rf"([0-9]+(?:\.[0-9]+)?)(?:\s*([kKmMgGtT]?)(?:{spellings}))?").fullmatch

    def mend(value: Any) -> str | None:
        if not (match := matches(as_text(value).strip())):
            return None
        return f"{match[1]} {(match[2] or '').upper().replace('K', kilo)}{unit}"

    return mend


_BY_KIND: dict[str, Repair] = {
    "DateTime": repair_time,
    "Supi": _spelled(r"([0-9]{15})", "imsi-{}"),
    "Gpsi": _spelled(r"\+([0-9]{5,15})", "msisdn-{}"),
    "Mcc": as_text,  # but not Mnc: the number 93 may have been 93 or 093
    "TrafficVolume": _quantity("B", "B|[Bb]ytes?", "k"),
    "BitRate": _quantity("bps", "bps|b/s|bit/s", "K"),
    "PacketRate": _quantity("pps", "pps|PPS", "k"),
    "Ipv6Addr": _ipv6,
    "Ipv6Prefix": _ipv6,
    "MacAddr48": lambda value: as_text(value).replace(":", "-"),
}
_BY_BASE: dict[type, Repair] = {int: _integer, float: _number, bool: _boolean}


def repair_kind(kind: str, value: Any) -> Any:
    return _BY_KIND[kind](value)


def repair(scalar: Scalar, value: Any) -> Any:
    if known := _BY_KIND.get(scalar.kind) or _BY_BASE.get(scalar.base):
        return known(value)
    if scalar.values:
        return name if (name := as_text(value).strip().upper()) in scalar.values else None
    # A number is safe as free text, but in a pattern it may have lost its zeros or changed its base.
    return str(value) if type(value) is int and not scalar.patterned else None
