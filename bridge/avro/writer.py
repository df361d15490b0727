"""Turns a schema into a Python function that writes it: the same bytes as fastavro's, in less time.

It knows the types that our schemas use, and unions only of the form ["null", T].
"""

import struct
from collections.abc import Callable
from functools import lru_cache
from typing import Any

_SMALL = 8192  # numbers and lengths below this are looked up, not computed


# Fourteen bits as two bytes of a number that goes on.
_PAIRS = [bytes([bits & 0x7F | 0x80, bits >> 7 | 0x80]) for bits in range(2**14)]


def _varint(number: int) -> bytes:
    if number >= 2**27:  # mostly a time, whose upper bits stay the same for two minutes
        return _PAIRS[number << 1 & 0x3FFF] + _PAIRS[number >> 13 & 0x3FFF] + _unsigned(number >> 27)
    return _unsigned((number << 1) ^ (number >> 63))


@lru_cache(1024)
def _unsigned(number: int) -> bytes:
    out = bytearray()
    while number > 0x7F:
        out.append(number & 0x7F | 0x80)
        number >>= 7
    out.append(number)
    return bytes(out)


_HELPERS = {
    "varint": _varint,
    "small": [_varint(n) for n in range(_SMALL)],
    "present": [b"\2" + _varint(n) for n in range(_SMALL)],  # the same after a union's second branch
    "double": struct.Struct("<d").pack,
}


def compile_writer(schema: dict[str, Any], header: bytes) -> Callable[[dict[str, Any]], bytes]:
    source = _Source()
    source.lines += ["def write(v0):", f" out = bytearray({header!r})"]
    source.value(schema, 0, " ")
    source.lines.append(" return bytes(out)")
    namespace: dict[str, Any] = dict(_HELPERS)
    exec(compile("\n".join(source.lines), f"<writer of {schema['name']}>", "exec"), namespace)
    write: Callable[[dict[str, Any]], bytes] = namespace["write"]
    return write


class _Source:
    def __init__(self) -> None:
        self.lines: list[str] = []
        self._records: dict[str, Any] = {}

    def value(self, kind: Any, depth: int, indent: str) -> None:
        """Add the lines that append the value named `v{depth}` to `out`."""
        value, inner = f"v{depth}", f"v{depth + 1}"

        def emit(*lines: str) -> None:
            self.lines += [indent + line for line in lines]

        if isinstance(kind, str):
            kind = self._records.get(kind) or {"type": kind}
        match kind:
            case ["null", "string"]:
                emit(f"if {value} is None: out += b'\\0'", "else:", f" s = {value}.encode(); n = len(s)")
                emit(f" out += present[n] if n < {_SMALL} else b'\\2' + varint(n); out += s")
            case ["null", "long"]:
                emit(f"if {value} is None: out += b'\\0'")
                emit(
                    f"else: out += present[{value}] if 0 <= {value} < {_SMALL} else b'\\2' + varint({value})"
                )
            case ["null", present]:
                emit(f"if {value} is None: out += b'\\0'", "else:", " out += b'\\2'")
                self.value(present, depth, indent + " ")
            case {"type": "string"}:
                emit(
                    f"s = {value}.encode(); n = len(s)",
                    f"out += small[n] if n < {_SMALL} else varint(n); out += s",
                )
            case {"type": "bytes"}:
                emit(f"out += varint(len({value})); out += {value}")
            case {"type": "long"}:
                emit(f"out += small[{value}] if 0 <= {value} < {_SMALL} else varint({value})")
            case {"type": "double"}:
                emit(f"out += double({value})")
            case {"type": "boolean"}:
                emit(f"out += b'\\1' if {value} else b'\\0'")
            case {"type": "record", "name": name, "fields": fields}:
                self._records[name] = kind
                for field in fields:
                    emit(f"{inner} = {value}.get({field['name']!r})")
                    self.value(field["type"], depth + 1, indent)
            case {"type": "array", "items": items}:
                emit(f"if {value}:", f" out += varint(len({value}))", f" for {inner} in {value}:")
                self.value(items, depth + 1, indent + "  ")
                emit("out += b'\\0'")
            case {"type": "map", "values": values}:
                emit(
                    f"if {value}:", f" out += varint(len({value}))", f" for {inner}, item in {value}.items():"
                )
                self.value("string", depth + 1, indent + "  ")
                emit(f"  {inner} = item")
                self.value(values, depth + 1, indent + "  ")
                emit("out += b'\\0'")
            case _:
                raise NotImplementedError(f"no writer for the Avro type {kind}")
