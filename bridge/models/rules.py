"""Conditions between the attributes of one object. They speak of columns, and each names those at fault."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class AnyOf:
    names: tuple[str, ...]

    def broken(self, value: Mapping[str, Any]) -> tuple[str, ...]:
        return self.names[:1] if value.keys().isdisjoint(self.names) else ()

    def __str__(self) -> str:
        return f"needs {' or '.join(self.names)}"


@dataclass(frozen=True)
class AtMostOne:
    names: tuple[str, ...]

    def broken(self, value: Mapping[str, Any]) -> tuple[str, ...]:
        if value.keys().isdisjoint(self.names):  # which is usual, and quicker to see
            return ()
        present = value.keys() & self.names
        return tuple(sorted(present)) if len(present) > 1 else ()

    def __str__(self) -> str:
        return f"takes only one of {', '.join(self.names)}"


@dataclass(frozen=True)
class When:
    attribute: str
    equals: str
    needs: tuple[str, ...]

    def broken(self, value: Mapping[str, Any]) -> tuple[str, ...]:
        if value.get(self.attribute) != self.equals:
            return ()
        return tuple(name for name in self.needs if name not in value)

    def __str__(self) -> str:
        return f"needs {', '.join(self.needs)} when {self.attribute} is {self.equals}"


@dataclass(frozen=True)
class With:
    """An attribute that needs one of some others beside it."""

    attribute: str
    any_of: tuple[str, ...]

    def broken(self, value: Mapping[str, Any]) -> tuple[str, ...]:
        return self.any_of[:1] if self.attribute in value and value.keys().isdisjoint(self.any_of) else ()

    def __str__(self) -> str:
        return f"needs {' or '.join(self.any_of)} with {self.attribute}"


@dataclass(frozen=True)
class OnlyWhen:
    name: str
    attribute: str
    equals: str

    def broken(self, value: Mapping[str, Any]) -> tuple[str, ...]:
        return (self.name,) if self.name in value and value.get(self.attribute) != self.equals else ()

    def __str__(self) -> str:
        return f"takes {self.name} only when {self.attribute} is {self.equals}"


@dataclass(frozen=True)
class Inside:
    """What the object in an attribute needs, or each object in it, where its type needs less elsewhere."""

    attribute: str
    rule: AnyOf

    def broken(self, value: Mapping[str, Any]) -> tuple[str, ...]:
        inner = value.get(self.attribute)
        objects = {f"/{n}": item for n, item in enumerate(inner)} if isinstance(inner, list) else {"": inner}
        return tuple(
            f"{self.attribute}{step}/{name}"
            for step, item in objects.items()
            if isinstance(item, dict)
            for name in self.rule.broken(item)
        )

    def __str__(self) -> str:
        return f"{self.attribute} {self.rule}"


def one_of(*names: str) -> tuple[AnyOf, AtMostOne]:
    return AnyOf(names), AtMostOne(names)


Rule = AnyOf | AtMostOne | When | With | OnlyWhen | Inside
