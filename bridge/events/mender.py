"""Reads an event that its strict model refused, value by value.

Valid and repairable values go to their columns. What broke the specification is kept in `deviations`, and
attributes with no column in `extensions`.
"""

from collections import defaultdict
from collections.abc import Mapping
from json.encoder import encode_basestring
from typing import Any

from bridge.events import jsontext
from bridge.events.dialects import Dialect
from bridge.events.repairs import micros_of_seconds, repair
from bridge.models.shapes import Array, Object, Scalar, Shape

MAX_NOTES = 20_000
_SIMPLE = (str, int)
_ROOM = jsontext.MAX_DEPTH - 2  # the notification and its list of events are two levels
_MOST_REMEMBERED = 256  # attributes, and values of each
_LONGEST_REMEMBERED = 64  # characters

# What simple values came to, since a producer sends the same slices, networks and times again and again.
# By the id of their shape, and then by the value: the column's value, and the deviation's text if any.
Memory = defaultdict[int, dict[str | int, tuple[Any, str | None]]]


class Unusable(Exception):
    """An event that cannot become a record."""


class Mender:
    """Mends one event. Pointers are into the event as it was received."""

    __slots__ = ("_dialect", "_memory", "deviations", "extensions")

    def __init__(self, dialect: Dialect, memory: Memory) -> None:
        self._dialect = dialect.values
        self._memory = memory
        self.extensions: dict[str, str] = {}
        self.deviations: dict[str, str] = {}

    def event(self, shape: Object, raw: dict[str, Any], moves: Mapping[str, str | None]) -> dict[str, Any]:
        for sent, meant in moves.items():
            if sent in raw and meant not in raw:
                self._deviate(f"/{sent}", raw[sent])
                raw = {
                    new: value
                    for name, value in raw.items()
                    if (new := meant if name == sent else name) is not None
                }
        return self._object(shape, raw, "")

    def _value(self, shape: Shape, raw: Any, pointer: str) -> Any:
        kind = type(raw)
        if isinstance(shape, Scalar) and shape.base is object:
            return self._kept(pointer, raw)
        if kind is jsontext.Repeated:
            same = len({_text(value, pointer) for value in raw.values}) == 1
            value = self._value(shape, raw.values[0], pointer) if same else None
            self._deviate(pointer, raw)
            return value
        if isinstance(shape, Array):
            return self._array(shape, raw, pointer)
        if kind is list and len(raw) == 1 and type(raw[0]) is not list:
            self._deviate(pointer, raw)
            return self._value(shape, raw[0], f"{pointer}/0")
        if isinstance(shape, Scalar):
            value, deviates = self._scalar(shape, raw)
            if deviates:
                self._deviate(pointer, raw)
            return value
        if kind is dict:
            return self._object(shape, raw, pointer)
        self._deviate(pointer, raw)
        return None

    def _object(self, shape: Object, raw: dict[str, Any], pointer: str) -> dict[str, Any]:
        row: dict[str, Any] = {}
        attributes, memory = shape.attributes, self._memory
        for name, value in raw.items():
            attribute = attributes.get(name)
            if attribute is None or attribute.column in row:
                self._extend(f"{pointer}/{jsontext.pointer_step(name)}", value)
            elif type(value) in _SIMPLE and type(own := attribute.shape) is Scalar and own.base is not object:
                known = memory[id(own)]
                row[attribute.column], text = known.get(value) or self._learn(own, value, known)
                if text:
                    self.deviations[f"{pointer}/{name}"] = text
            elif value is not None:
                row[attribute.column] = self._value(attribute.shape, value, f"{pointer}/{name}")
            elif attribute.nullable:
                row[attribute.column] = None
            else:
                self._deviate(f"{pointer}/{name}", None)
        for attribute in shape.required:
            if attribute.column not in row:
                self.deviations.setdefault(f"{pointer}/{attribute.names[0]}", "")
        for rule in shape.rules:
            for column in rule.broken(row):
                name = next(
                    (n for n in raw if n in shape.attributes and shape.attributes[n].column == column), column
                )
                if name in raw:
                    self._deviate(f"{pointer}/{name}", raw[name])
                else:
                    self.deviations.setdefault(f"{pointer}/{name}", "")
        if len(self.deviations) > MAX_NOTES:
            raise _too_many()
        return row

    def _array(self, shape: Array, raw: Any, pointer: str) -> list[Any] | None:
        if type(raw) is list:
            if shape.fewest <= len(raw) and (shape.most is None or len(raw) <= shape.most):
                return [self._value(shape.item, item, f"{pointer}/{n}") for n, item in enumerate(raw)]
        elif shape.fewest <= 1 and (item := self._value(shape.item, raw, pointer)) is not None:
            if not shape.one_or_many:
                self._deviate(pointer, raw)
            return [item]
        self._deviate(pointer, raw)
        return None

    def _learn(self, shape: Scalar, raw: str | int, known: dict[str | int, Any]) -> tuple[Any, str | None]:
        value, deviates = self._scalar(shape, raw)
        outcome = value, _text(raw, "") if deviates else None
        if len(known) >= _MOST_REMEMBERED:
            known.clear()
        if len(self._memory) > _MOST_REMEMBERED:
            self._memory.clear()
        if isinstance(raw, int) or len(raw) <= _LONGEST_REMEMBERED:
            known[raw] = outcome
        return outcome

    def _scalar(self, shape: Scalar, raw: Any) -> tuple[Any, bool]:
        """The column's value, and whether what was received deviates."""
        if shape.kind == "DateTime" and (micros := micros_of_seconds(raw)) is not None:
            return micros, True  # the commonest repair, with no detour through text
        value = self._dialect[shape.kind](raw) if shape.kind in self._dialect else raw
        try:
            return shape.validate(value), value != raw
        except ValueError:
            pass
        try:
            return shape.validate(repair(shape, value)), True
        except ValueError:
            return None, True

    def _deviate(self, pointer: str, raw: Any) -> None:
        if len(self.deviations) >= MAX_NOTES:
            raise _too_many()
        self.deviations[pointer] = _text(raw, pointer)

    def _extend(self, pointer: str, raw: Any) -> None:
        if len(self.extensions) >= MAX_NOTES:
            raise _too_many()
        self.extensions[pointer] = self._kept(pointer, raw)

    def _kept(self, pointer: str, raw: Any) -> str:
        """The JSON text of a value that may be anything, but must be Unicode."""
        text = _text(raw, pointer)
        if "~ud" in pointer or ("\\ud" in text and jsontext.is_broken(raw)):
            self.deviations[pointer] = text
        return text


def _text(raw: Any, pointer: str) -> str:
    if type(raw) is str and raw.isascii():
        return encode_basestring(raw)
    return jsontext.dump(raw, _ROOM - pointer.count("/"))


def _too_many() -> Unusable:
    return Unusable(f"has more than {MAX_NOTES} deviations or unknown attributes")
