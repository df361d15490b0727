"""Makes random valid events straight from the OpenAPI files, sharing no code with the generator's merging."""

import base64
import json
import random
import re
import uuid
from datetime import datetime, timedelta, timezone
from functools import cache
from ipaddress import IPv6Address
from pathlib import Path
from re import _parser

from bridge.services import APIS
from bridge.services.api import Conditions
from tests.support import openapi
from tools.generate.events import column

FILE = Path(__file__).parents[1] / "samples" / "events.json"
_TEXTS = ["edge", "a b", "é/~", "日本", "\U0001f4e1", 'q"\\', "0", "x" * 70]


@cache
def full_events():
    """(API's name, event) for every type of event. These need no OpenAPI files."""
    return [(api, event) for api, events in json.loads(FILE.read_text()).items() for event in events]


def name_of(event):
    return event.get("event") or event.get("type") or event["eventType"]


def notification(api, *events, **more):
    return {APIS[api].notif_id_at: "n-1", APIS[api].events_at: list(events), **more}


def event_names(api, release):
    if openapi.document(release, api.openapi_file) is None:
        return []
    maker = Maker(release, None)
    event, file = maker.resolve({"$ref": f"#/components/schemas/{api.event_type}"}, api.openapi_file)
    return maker.resolve(event["properties"][api.name_at], file)[0]["anyOf"][0]["enum"]


class Maker:
    def __init__(self, release, dice, fullness=0.5):
        self.release, self.dice, self.fullness, self.conditions = release, dice, fullness, {}

    def event(self, api, name):
        """Valid by the OpenAPI, and by the conditions that the specification's text adds."""
        event = api.event(name) or api.other
        words = f"{api.common} {event.attributes}".split()
        node, file = self.resolve({"$ref": f"#/components/schemas/{api.event_type}"}, api.openapi_file)
        own = {word.rstrip("!") for word in words}
        if self.release == "rel19":  # we lack the text that says which events have its new attributes
            earlier = openapi.document("rel18", api.openapi_file)["components"]["schemas"][api.event_type]
            own |= node["properties"].keys() - earlier["properties"].keys()
        node = node | {
            "properties": {key: value for key, value in node["properties"].items() if key in own},
            "required": node["required"] + [word[:-1] for word in words if word.endswith("!")],
        }
        self.conditions = {**api.conditions, node["title"]: Conditions(rules=event.rules)}
        return self.value(node, file) | {api.name_at: name}

    def resolve(self, node, file):
        while "$ref" in node:
            target, _, pointer = node["$ref"].partition("#")
            file, name = target or file, pointer.rpartition("/")[2]
            node = openapi.document(self.release, file)["components"]["schemas"][name] | {"title": name}
        return node, file

    def value(self, node, file):
        node, file = self.resolve(node, file)
        dice = self.dice
        if node.get("nullable") and self.fullness < 1 and dice.random() < 0.1:
            return None
        if "properties" in node or any(
            "properties" in self.resolve(part, file)[0] for part in node.get("allOf", ())
        ):
            return self._object(node, file)
        if choices := node.get("anyOf") or node.get("oneOf") or ("type" not in node and node.get("allOf")):
            return self.value(
                choices[0] if self.fullness == 1 and "$ref" not in choices[0] else dice.choice(choices), file
            )
        if "enum" in node:
            return dice.choice([value for value in node["enum"] if not isinstance(value, dict)])  # a typo
        match node.get("type"):
            case "array":
                fewest = node.get("minItems", 0)
                count = (
                    max(1, fewest)
                    if self.fullness == 1
                    else min(fewest + dice.randint(0, 1), node.get("maxItems", 99))
                )
                return [self.value(node["items"], file) for _ in range(count)]
            case "integer":
                widest = 2**31 if node.get("format") == "int32" else 2**63
                low, high = node.get("minimum", -widest), min(node.get("maximum", widest), widest - 1)
                return dice.choice(
                    [low, high, dice.randint(low, high), min(max(low, dice.randint(0, 9000)), high)]
                )
            case "number":
                low, high = node.get("minimum", -1e9), node.get("maximum", 1e9)
                return dice.choice([int(high), dice.uniform(low, high)])
            case "boolean":
                return dice.random() < 0.5
            case "string":
                return self._string(node)
        return dice.choice([1, "x", {"a": [1.5, None]}])

    def _parts(self, node, file):
        node, file = self.resolve(node, file)
        return [*(found for part in node.get("allOf", ()) for found in self._parts(part, file)), (node, file)]

    def _object(self, node, file):
        parts = self._parts(node, file)
        properties = {
            key: (value, where) for part, where in parts for key, value in part.get("properties", {}).items()
        }
        required = {key for part, _ in parts for key in part.get("required", ())}
        for key in required - properties.keys():  # Rel-19's EndpointAddress requires one that it has renamed
            properties[key] = {"type": "integer", "minimum": 0, "maximum": 65535}, file
        text = self.conditions.get(node.get("title"), Conditions())
        required |= set(text.required.split())
        for attempt in range(1000):
            chance = self.fullness * 0.97**attempt if attempt < 50 else 0.4
            keys = [key for key in properties if key in required or self.dice.random() < chance]
            if all(_present(part, set(keys)) for part, _ in parts):
                made = {key: self.value(*properties[key]) for key in keys}
                columns = {column(key): value for key, value in made.items()}
                if not any(rule.broken(columns) for rule in text.rules):
                    break
        for part, _ in parts:
            for tag, reference in part.get("discriminator", {}).get("mapping", {}).items():
                if reference.endswith(f"/{node['title']}"):
                    made[part["discriminator"]["propertyName"]] = tag
        return made

    def _string(self, node):
        dice = self.dice
        address = IPv6Address(dice.getrandbits(128) >> dice.choice([0, 40]))
        zone = timezone(timedelta(minutes=dice.choice([0, 60, -330])))
        special = {
            "date-time": lambda: datetime.fromtimestamp(dice.randint(0, 4 * 10**15) / 1e6, zone).isoformat(),
            "uuid": lambda: str(uuid.UUID(int=dice.getrandbits(128), version=4)),
            "byte": lambda: base64.b64encode(dice.randbytes(dice.randint(0, 7))).decode(),
            "duration": lambda: f"PT{dice.randint(0, 99)}S",
            "uri": lambda: "https://media.example/a?b=1",
            "uri-reference": lambda: "/a/b",
            "Ipv6Addr": lambda: str(address),
            "Ipv6Prefix": lambda: f"{address}/{dice.randint(0, 128)}",
        }
        special["DateTime"] = special["date-time"]  # Rel-16 has one whose format is only in its description
        if make := special.get(node.get("format")) or special.get(node.get("title")):
            return make()
        for _ in range(1000):
            text = _matching(_parsed(node["pattern"]), dice) if "pattern" in node else dice.choice(_TEXTS)
            if node.get("minLength", 0) <= len(text) <= node.get("maxLength", 9999):
                return text
        raise AssertionError(f"cannot make a string for {node}")


def _present(node, keys):
    """Whether an object with these keys meets the node's conditions on which attributes it has."""
    return (
        keys >= set(node.get("required", ()))
        and ("anyOf" not in node or any(_present(choice, keys) for choice in node["anyOf"]))
        and ("oneOf" not in node or sum(_present(choice, keys) for choice in node["oneOf"]) == 1)
        and ("not" not in node or not _present(node["not"], keys))
    )


@cache
def _parsed(pattern):
    return _parser.parse(pattern)


def _matching(parsed, dice):
    text = ""
    for operation, argument in parsed:
        match operation.name:
            case "LITERAL":
                text += chr(argument)
            case "ANY" | "NOT_LITERAL":
                text += dice.choice("az")
            case "IN":
                text += _matching([dice.choice(argument)], dice) if argument[0][0].name != "NEGATE" else "q"
            case "RANGE":
                text += chr(dice.randint(*argument))
            case "CATEGORY":
                text += dice.choice("0159")
            case "BRANCH":
                text += _matching(dice.choice(argument[1]), dice)
            case "SUBPATTERN":
                text += _matching(argument[3], dice)
            case "MAX_REPEAT":
                low, high, inner = argument
                text += "".join(_matching(inner, dice) for _ in range(dice.randint(low, min(high, low + 3))))
    return text


if __name__ == "__main__":
    maker = Maker("rel18", random.Random(1), fullness=1)
    made = {api.name: [maker.event(api, event.name) for event in api.events] for api in APIS.values()}
    FILE.write_text(re.sub(r'(\{"(event|eventType|type)":)', r"\n\1", json.dumps(made)) + "\n")
