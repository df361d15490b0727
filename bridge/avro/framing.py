"""Reads values in Avro's single-object encoding and in Confluent's framing."""

import io
import re
from typing import Any

import fastavro

from bridge.avro import catalog
from bridge.avro.catalog import HEADER_SIZE, SINGLE_OBJECT
from bridge.errors import Permanent

CONFLUENT_HEADER_SIZE = 5

# Either header, and then a UUID as an Avro string.
_LIKE_AN_EVENT = re.compile(
    rb"(?:\xc3\x01.{8}|\0.{4})H[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}", re.DOTALL
).match


class Unreadable(Permanent):
    """A value that is not a record of ours."""


class UnknownSchema(Unreadable):
    """A value that is framed, under a schema that we cannot find."""


def is_junk(value: bytes, error: Unreadable) -> bool:
    """False if the value may well be an event, which a newer version or the right registry could read."""
    return not (isinstance(error, UnknownSchema) and _LIKE_AN_EVENT(value))


def confluent_header(schema_id: int) -> bytes:
    return b"\0" + schema_id.to_bytes(4)


def schema_id(value: bytes) -> int | None:
    """The registry's id of a value's schema, if the value is in Confluent's framing."""
    framed = value[:1] == b"\0" and len(value) >= CONFLUENT_HEADER_SIZE
    return int.from_bytes(value[1:CONFLUENT_HEADER_SIZE]) if framed else None


def schema_of(value: bytes) -> catalog.Schema:
    if not value.startswith(SINGLE_OBJECT):
        raise Unreadable("the value is in neither Avro's single-object encoding nor Confluent's framing")
    fingerprint = value[len(SINGLE_OBJECT) : HEADER_SIZE]
    if fingerprint not in catalog.history():
        raise UnknownSchema(
            f"no schema of this sbi-bridge has the fingerprint {fingerprint.hex()}; is a newer one writing?"
        )
    return catalog.history()[fingerprint].schema


def read_single_object(value: bytes) -> dict[str, Any]:
    """Decode a value of any version of a schema, as that schema's current version."""
    return _read_as_current(value[HEADER_SIZE:], schema_of(value))


def read_without_registry(value: bytes) -> dict[str, Any] | None:
    """Decode a value whose schema ships with the bridge. None if only a registry can know it."""
    if (number := schema_id(value)) is None:
        return read_single_object(value)
    writer = catalog.by_id(number)
    return _read_as_current(value[CONFLUENT_HEADER_SIZE:], writer) if writer else None


def _read_as_current(body: bytes, writer: catalog.Schema) -> dict[str, Any]:
    reader = catalog.for_topic(writer.topic)
    return read(body, writer.parsed, None if reader is writer else reader.parsed)


def read_beginning(value: bytes, through: str) -> dict[str, Any]:
    """The first columns of a value, however long the rest is."""
    definition = schema_of(value).definition
    count = [field["name"] for field in definition["fields"]].index(through) + 1
    return read(value[HEADER_SIZE:], definition | {"fields": definition["fields"][:count]})


def read(body: bytes, writer: Any, reader: Any = None) -> dict[str, Any]:
    try:
        row = fastavro.schemaless_reader(io.BytesIO(body), writer, reader)
    except Exception as error:  # fastavro raises many kinds, and puts values into its messages
        raise Unreadable(f"the value does not fit its Avro schema ({type(error).__name__})") from None
    if not isinstance(row, dict):
        raise Unreadable("the value is not an Avro record")
    return row
