"""Reads an ack command, and makes the AckOfNotify that it stands for (TS 29.508 §4.2.5)."""

import difflib
import json
import re
from functools import cache
from typing import Any

from pydantic import TypeAdapter, ValidationError

from bridge.avro.catalog import SINGLE_OBJECT
from bridge.avro.framing import schema_id
from bridge.errors import Permanent
from bridge.events.tokens import AckTarget
from bridge.kafka.registry import Registry, decode
from bridge.logs import scrub
from bridge.models.shapes import models_of
from bridge.services.terms import Json

AF_STATUSES = ("SUCCESS", "TEMPORARY_CONGESTION", "RELOC_NO_ALLOWED", "OTHER")
_MAX_SIZE = 262_144
_NEITHER = "the command is neither JSON nor framed Avro"


async def read(value: bytes | None, registry: Registry | None) -> Json:
    """A command in JSON or in either Avro framing."""
    if not value or len(value) > _MAX_SIZE:
        raise Permanent(f"a command has between 1 and {_MAX_SIZE} bytes")
    if value.startswith(SINGLE_OBJECT) or schema_id(value) is not None:
        return await decode(value, registry)
    try:
        command = json.loads(value)
    except json.JSONDecodeError as error:
        comma = re.match(r",\s*[}\]]", error.doc[error.doc.rfind(",", 0, error.pos + 1) :])
        cause = "a trailing comma" if comma else error.msg.removesuffix(" at")
        raise Permanent(f"{_NEITHER}: {cause} at line {error.lineno}, column {error.colno}") from None
    except UnicodeDecodeError as error:
        raise Permanent(
            f"{_NEITHER}: byte {error.start + 1} is not {error.encoding}; send it as UTF-8"
        ) from None
    except (ValueError, RecursionError):
        raise Permanent(f"{_NEITHER}: it is nested too deeply, or a number is too long") from None
    if not isinstance(command, dict):
        raise Permanent("the command is not a JSON object")
    return command


def _checked(model: type, value: Any, *place: str) -> Json:
    try:
        checked: Json = _adapter(model).validate_python(_without_nulls(value))
    except RecursionError:
        raise Permanent("the command is nested too deeply") from None
    except ValidationError as error:
        faults = (
            f"{'.'.join(map(str, (*place, *fault['loc'])))}: {fault['msg']}" for fault in error.errors()[:5]
        )
        raise Permanent(scrub("; ".join(faults).replace("Value error, ", ""))) from None
    return checked


def check_ims_address(address: Any) -> Json:
    """The attribute for an ack, which Rel-19 adds, or nothing if there is no address."""
    if address is None:
        return {}
    return {"remoteImsAddress": _checked(models_of("smf").RouteInformation, address, "remoteImsAddress")}


def check_result(result: Any) -> Json:
    """The ackResult as it goes on the wire, or Permanent with what is wrong."""
    checked = _checked(models_of("smf").ACK, {"notifId": "", "ackResult": result})
    # The enumeration is open, so a vendor's own value passes. One that is nearly a listed value is a slip.
    status = checked["ackResult"]["afStatus"]
    if not status.strip():
        raise Permanent(f"ackResult.afStatus is empty; expected one of {', '.join(AF_STATUSES)}")
    near = difflib.get_close_matches(status[:100].upper(), AF_STATUSES, n=1, cutoff=0.8)
    if near and status not in AF_STATUSES:
        raise Permanent(f"ackResult.afStatus: unknown value {scrub(status)!r}; did you mean {near[0]!r}?")
    return dict(checked["ackResult"])


def ack_of_notify(target: AckTarget, command: Json) -> Json:
    identities = {"supi": target.supi, "gpsi": target.gpsi}
    known = {name: value for name, value in identities.items() if value}
    answer = {"ackResult": check_result(command.get("ackResult"))} | check_ims_address(
        command.get("remoteImsAddress")
    )
    return {"notifId": target.notif_id, **answer, **known}


@cache
def _adapter(model: type) -> TypeAdapter[Json]:
    return TypeAdapter(model)


def _without_nulls(value: Any) -> Any:
    """Avro says null, or an empty array, where 3GPP leaves the attribute out."""
    if isinstance(value, dict):
        return {name: _without_nulls(item) for name, item in value.items() if item is not None and item != []}
    return [_without_nulls(item) for item in value] if isinstance(value, list) else value
