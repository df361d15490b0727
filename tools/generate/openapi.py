"""The types of several 3GPP releases, merged so that whatever is valid in one is valid in the result."""

import os
from dataclasses import dataclass, field
from functools import cache
from itertools import combinations, permutations, product
from pathlib import Path
from typing import Any

import yaml

from bridge.models.rules import AnyOf, AtMostOne, Rule, When, With

RELEASES = ("rel16", "rel17", "rel18")
_LONG = (-(2**63), 2**63 - 1)
_FORMAT_BOUNDS = {"int32": (-(2**31), 2**31 - 1)}
_FORMAT_PATTERNS = {
    "uuid": "^[0-9a-fA-F]{8}(-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}$",
    "byte": "^([A-Za-z0-9+/]{4})*([A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?$",
    "duration": "^-?P([0-9.,]+[YMWD])*(T([0-9.,]+[HMS])+)?$",
}

Node = dict[str, Any]


@dataclass(frozen=True)
class Simple:
    name: str | None
    base: str  # string, integer, number, boolean, time or any
    patterns: tuple[str, ...] = ()
    lowest: float | None = None  # of a number, or of a string's length
    highest: float | None = None
    values: tuple[Any, ...] = ()
    closed: bool = False


@dataclass(frozen=True)
class List:
    item: "Type"
    fewest: int = 0
    most: int | None = None
    one_or_many: bool = False


@dataclass(frozen=True)
class Map:
    value: "Type"


@dataclass(frozen=True)
class Member:
    type: "Type"
    required: bool = False
    nullable: bool = False


@dataclass(frozen=True)
class Struct:
    name: str
    members: dict[str, Member] = field(hash=False)
    rules: tuple[Rule, ...] = ()


Type = Simple | List | Map | Struct


def directory() -> Path:
    return Path(os.environ.get("SBI_OPENAPI_DIR") or Path(__file__).parents[3] / "shared" / "openapi")


@cache
def schemas(release: str, file: str) -> Node:
    path = directory() / release / file
    if not path.exists():
        return {}
    document = yaml.load(path.read_text("utf-8").replace("\t", " "), yaml.CSafeLoader)
    found: Node = _qualified(document["components"]["schemas"], release, file)
    return found


def _qualified(node: Any, release: str, file: str) -> Any:
    """Turn each `$ref` into (release, file, name), so that a node means the same wherever it goes."""
    if isinstance(node, list):
        return [_qualified(item, release, file) for item in node]
    if not isinstance(node, dict):
        return node
    if isinstance(node.get("$ref"), str):
        target, _, pointer = node["$ref"].partition("#")
        return {"$ref": (release, target or file, pointer.rpartition("/")[2])}
    return {key: _qualified(value, release, file) for key, value in node.items()}


def _resolved(node: Node) -> Node:
    while "$ref" in node:
        release, file, name = node["$ref"]
        node = schemas(release, file)[name]
    return node


@cache
def named(file: str, name: str) -> Type:
    versions = [schemas(release, file)[name] for release in RELEASES if name in schemas(release, file)]
    if not versions:
        raise SystemExit(f"{name} is in no release of {file} under {directory()}")
    return _merge(versions, name, is_named=True)


def _merge(versions: list[Node], name: str, is_named: bool = False) -> Type:
    # A named type that became another name for a narrower one keeps the range that it had.
    narrowed = is_named and any(node.get("type") == "integer" for node in versions)
    if "$ref" in versions[-1] and not narrowed:
        return named(*versions[-1]["$ref"][1:])
    flat = [_flatten(node) for node in versions]
    if flat[-1].get("type") == "array":
        arrays = [node for node in flat if node.get("type") == "array"]
        item = _merge([node["items"] for node in arrays], name)
        return List(item, min(node.get("minItems", 0) for node in arrays), _loosest(arrays, "maxItems", max))
    if "properties" in flat[-1]:
        return _struct([node for node in flat if "properties" in node], name)
    if "additionalProperties" in flat[-1]:
        return Map(_merge([node["additionalProperties"] for node in flat], name))
    return _simple(flat, name if is_named else None)


def _struct(versions: list[Node], name: str) -> Struct:
    members = {}
    for key in dict.fromkeys(key for node in reversed(versions) for key in node["properties"]):
        forms = [node["properties"][key] for node in versions if key in node["properties"]]
        kind = _merge(forms, name + key[0].upper() + key[1:])
        untyped = isinstance(kind, Simple) and kind.base == "any"
        members[key] = Member(
            kind,
            required=all(key in node["required"] for node in versions),
            nullable=untyped or any(_flatten(form).get("nullable", False) for form in forms),
        )
    # The newest form of a rule lists the most choices. It holds if every release has one like it.
    rules = [
        rule
        for rule in versions[-1]["rules"]
        if all(any(_implies(older, rule) for older in node["rules"]) for node in versions)
    ]
    return Struct(name, members, tuple(rules))


def _implies(older: Rule, rule: Rule) -> bool:
    if not (isinstance(rule, AnyOf | AtMostOne) and isinstance(older, AnyOf | AtMostOne)):
        return older == rule
    return type(older) is type(rule) and set(older.names) <= set(rule.names)


def _simple(versions: list[Node], name: str | None) -> Simple:
    newest = versions[-1]
    base = "time" if newest.get("format") == "date-time" else newest.get("type", "any")
    values = tuple(dict.fromkeys(value for node in reversed(versions) for value in node.get("enum", ())))
    closed = all("enum" in node and not node.get("open") for node in versions)
    if base in ("integer", "number"):
        lowest, highest = _loosest(versions, "minimum", min), _loosest(versions, "maximum", max)
        if base == "integer":
            floor, ceiling = _FORMAT_BOUNDS.get(newest.get("format", ""), _LONG)
            lowest = floor if lowest is None else max(lowest, floor)
            highest = ceiling if highest is None else min(highest, ceiling)
        return Simple(name, base, (), lowest, highest, values, closed)
    forms = list(dict.fromkeys(tuple(node["patterns"]) for node in versions))
    if len(forms) == 1:
        patterns = forms[0]
    else:
        patterns = ("|".join(f"({form[0]})" for form in forms),) if all(forms) else ()
    patterns = tuple(pattern.replace("\\d", "[0-9]").replace("\\/", "/") for pattern in patterns)
    lengths = _loosest(versions, "minLength", min), _loosest(versions, "maxLength", max)
    return Simple(name, base, patterns, *lengths, values, closed)


def _loosest(versions: list[Node], key: str, pick: Any) -> Any:
    return pick(node[key] for node in versions) if all(key in node for node in versions) else None


def _flatten(node: Node) -> Node:
    """Fold allOf, anyOf, oneOf and not into one node with `required`, `patterns` and `rules`."""
    node = _resolved(node)
    pattern = node.get("pattern") or _FORMAT_PATTERNS.get(node.get("format", ""))
    flat: Node = {"required": [], **node, "patterns": [pattern] if pattern else [], "rules": []}
    for part in map(_flatten, node.get("allOf", ())):
        for key, value in part.items():
            if key in ("required", "patterns", "rules"):
                flat[key] = [*flat[key], *value]
            elif key == "properties":
                flat[key] = {**flat.get(key, {}), **value}
            else:
                flat.setdefault(key, value)
    if "not" in node:
        flat["rules"].append(AtMostOne(tuple(node["not"]["required"])))
    for keyword in ("anyOf", "oneOf"):
        if keyword in node:
            _fold_choices(flat, node[keyword], exclusive=keyword == "oneOf")
    return flat


def _fold_choices(flat: Node, choices: list[Node], exclusive: bool) -> None:
    if not exclusive:
        # A choice within anyOf joins it. An inner oneOf is loosened: it holds whenever a sibling does.
        choices = [
            inner
            for choice in choices
            for inner in (next(iter(choice.values())) if choice.keys() <= {"anyOf", "oneOf"} else [choice])
        ]
    if all(choice.keys() == {"required"} and len(choice["required"]) == 1 for choice in choices):
        names = tuple(choice["required"][0] for choice in choices)
        flat["rules"] += [AnyOf(names), AtMostOne(names)] if exclusive else [AnyOf(names)]
        return
    if exclusive and all(choice.keys() <= {"required", "anyOf"} for choice in choices):
        flat["rules"] += _one_of_sets(choices)
        return
    parts = [_flatten(choice) for choice in choices]
    values = [part for part in parts if part.get("enum") != [None]]
    if len(values) == 1:
        flat.update(values[0], nullable=len(parts) > 1)
    elif all(part.get("type") == "string" for part in parts):
        flat.update(
            type="string", enum=[value for part in parts for value in part.get("enum", ())], open=True
        )
    elif all("discriminator" in part for part in parts):
        # Avro unions of records read badly in SQL, so the variants become one record.
        tag = parts[0]["discriminator"]["propertyName"]
        tags = {ref.rpartition("/")[2]: value for value, ref in parts[0]["discriminator"]["mapping"].items()}
        flat.update(
            properties={k: v for part in parts for k, v in part["properties"].items()}, required=[tag]
        )
        for choice, part in zip(choices, parts, strict=True):
            needs = tuple(name for name in part["required"] if name != tag)
            flat["rules"].append(When(tag, tags[choice["$ref"][2]], needs))
    else:
        raise SystemExit(f"the generator does not know this kind of choice: {choices}")


def _one_of_sets(choices: list[Node]) -> list[Rule]:
    """Exactly one of some sets of names. A set needs all its names if `required`, and any if `anyOf`."""
    sets = [choice.get("required") or [one["required"][0] for one in choice["anyOf"]] for choice in choices]
    rules: list[Rule] = [AnyOf(tuple(name for names in sets for name in names))]
    rules += [AtMostOne(pair) for one, other in combinations(sets, 2) for pair in product(one, other)]
    together = (pair for choice in choices for pair in permutations(choice.get("required", ()), 2))
    return rules + [With(name, (other,)) for name, other in together]
