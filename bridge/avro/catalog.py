"""The schemas that ship with the bridge: the current one for each topic, and every earlier version."""

import io
import json
from collections.abc import Callable
from functools import cache, cached_property
from pathlib import Path
from typing import Any, NamedTuple

import fastavro
from fastavro.schema import fingerprint, to_parsing_canonical_form

from bridge.avro.writer import compile_writer

ACKS, ACK_RESULTS, DEAD_LETTER, STATE = "acks", "ack-results", "dead-letter", "state"
HISTORY = "versions.jsonl"
SINGLE_OBJECT = b"\xc3\x01"
HEADER_SIZE = 10

_TOPICS = {"ack-command": ACKS, "ack-result": ACK_RESULTS}
_PACKAGE = Path(__file__).parents[1]
_DIRECTORY = _PACKAGE / "schemas" if (_PACKAGE / "schemas").is_dir() else _PACKAGE.parent / "schemas"


class Record(NamedTuple):
    """One Kafka record on its way out. Avro values are in single-object encoding until they are sent."""

    topic: str  # without the prefix
    key: bytes
    value: bytes
    timestamp: int  # milliseconds


class Schema:
    def __init__(self, name: str, definition: dict[str, Any]) -> None:
        self.name = name
        self.topic = topic_of(name)
        self.definition = definition

    @cached_property
    def parsed(self) -> Any:
        return fastavro.parse_schema(self.definition)

    @cached_property
    def columns(self) -> frozenset[str]:
        return frozenset(field["name"] for field in self.definition["fields"])

    @cached_property
    def fingerprint(self) -> bytes:
        return bytes.fromhex(fingerprint(to_parsing_canonical_form(self.definition), "CRC-64-AVRO"))

    @cached_property
    def write(self) -> Callable[[dict[str, Any]], bytes]:
        """The fast way to encode a record whose values were validated. It checks nothing."""
        return compile_writer(self.definition, SINGLE_OBJECT + self.fingerprint)

    def encode(self, record: dict[str, Any]) -> bytes:
        buffer = io.BytesIO()
        fastavro.schemaless_writer(buffer, self.parsed, record)
        return SINGLE_OBJECT + self.fingerprint + buffer.getvalue()


def topic_of(name: str) -> str:
    return _TOPICS.get(name, name.replace("/", "."))


@cache
def files() -> dict[str, Path]:
    """Each current schema's file, by its name: `smf/pdu-ses-est`, `ack-command`."""
    paths = sorted(_DIRECTORY.rglob("*.avsc"))
    return {path.relative_to(_DIRECTORY).with_suffix("").as_posix(): path for path in paths}


@cache
def for_topic(topic: str) -> Schema:
    name = next(name for name in files() if topic_of(name) == topic)
    return Schema(name, json.loads(files()[name].read_bytes()))


@cache
def versions() -> dict[bytes, Schema]:
    """Every version of every schema, by fingerprint."""
    entries = map(json.loads, (_DIRECTORY / HISTORY).read_bytes().splitlines())
    return {bytes.fromhex(entry["fingerprint"]): Schema(entry["name"], entry["schema"]) for entry in entries}


@cache
def headers() -> frozenset[bytes]:
    """The single-object header of every version."""
    return frozenset(SINGLE_OBJECT + fingerprint for fingerprint in versions())
