"""The two laws of a record, checked against the event that it was made from."""

import json
from datetime import datetime

_OWN = {"eventId", "receivedAt", "producer", "producerInstance", "subscription", "notifId", "ackToken"}
_OWN |= {"extensions", "deviations"}
_COLUMNS = {"5qi": "fiveQi", "5gsUserStateList": "fiveGsUserStateList", "5gsUserState": "fiveGsUserState"}
_WIRE = {column: name for name, column in _COLUMNS.items()}
_EVENT_NAMES = ("event", "eventType", "type")
_ONE_OR_MANY = ("/smNasFromUe", "/smNasFromSmf")


def step(name):
    name = str(name).replace("~", "~0").replace("/", "~1")
    return "".join(f"~u{ord(c):04x}" if "\ud800" <= c <= "\udfff" else c for c in name)


def spelled_out(value):
    """JSON text in a record has each lone surrogate as six characters."""
    if isinstance(value, dict):
        return {spelled_out(name): spelled_out(item) for name, item in value.items()}
    if isinstance(value, list):
        return [spelled_out(item) for item in value]
    return value.encode(errors="backslashreplace").decode() if isinstance(value, str) else value


def _same(sent, stored, pointer):
    if isinstance(stored, datetime):
        return datetime.fromisoformat(sent.upper()) == stored
    if "/metrics/" in pointer and pointer.endswith("/value"):  # of any type, and so JSON text
        return json.loads(stored) == sent
    if isinstance(stored, float):
        return type(sent) in (int, float) and float(sent) == stored
    return type(sent) is type(stored) and sent == stored


def nothing_lost(sent, record, stored=..., pointer=""):
    """Every value that was sent is in its column, or whole in `extensions` or `deviations`."""
    stored = record if stored is ... else stored
    if text := record["extensions"].get(pointer) or record["deviations"].get(pointer):
        assert json.loads(text) == spelled_out(sent), pointer
        return
    if pointer in _ONE_OR_MANY and isinstance(sent, dict):
        (stored,) = stored
    if isinstance(sent, dict) and isinstance(stored, dict):
        for name, value in sent.items():
            column = "event" if name in _EVENT_NAMES and not pointer else _COLUMNS.get(name, name)
            nothing_lost(value, record, stored.get(column), f"{pointer}/{step(name)}")
    elif isinstance(sent, list) and isinstance(stored, list):
        for index, (value, item) in enumerate(zip(sent, stored, strict=True)):
            nothing_lost(value, record, item, f"{pointer}/{index}")
    else:
        assert (sent is None and stored is None) or _same(sent, stored, pointer), (pointer, sent, stored)


def nothing_invented(sent, record, stored=..., pointer=""):
    """Every value in a column was sent, or stands where a deviation says what was sent."""
    if stored is ...:
        stored = {name: value for name, value in record.items() if name not in _OWN}
        sent = {"event" if name in _EVENT_NAMES else name: value for name, value in sent.items()}
        for name, value in stored.items():
            wire = _WIRE.get(name, name)
            nothing_invented(sent.get(wire), record, value, f"/{wire}")
    elif stored is None or record["deviations"].get(pointer):
        return
    elif pointer in _ONE_OR_MANY and isinstance(sent, dict) and isinstance(stored, list):
        nothing_invented(sent, record, stored[0], pointer)
    elif isinstance(stored, dict):
        for name, value in stored.items():
            wire = _WIRE.get(name, name)
            nothing_invented(sent.get(wire), record, value, f"{pointer}/{wire}")
    elif isinstance(stored, list):
        for index, (value, item) in enumerate(zip(sent, stored, strict=True)):
            nothing_invented(value, record, item, f"{pointer}/{index}")
    else:
        assert _same(sent, stored, pointer), (pointer, sent, stored)


def columns_as_json(record, name_at):
    """The columns as the event that they now stand for."""

    def plain(value):
        if isinstance(value, dict):
            return {_WIRE.get(k, k): plain(v) for k, v in value.items() if v is not None}
        if isinstance(value, list):
            return [plain(item) for item in value if item is not None]
        return value.isoformat() if isinstance(value, datetime) else value

    event = plain({name: value for name, value in record.items() if name not in _OWN})
    event[name_at] = event.pop("event")
    for pointer in _ONE_OR_MANY:
        if many := event.pop(pointer[1:], None):
            event[pointer[1:]] = many[0]
    return event


def holds(actual, expected):
    """Whether `actual` has all that `expected` lists. Times are listed as text."""
    if isinstance(expected, dict):
        return isinstance(actual, dict) and all(
            k in actual and holds(actual[k], v) for k, v in expected.items()
        )
    if isinstance(expected, list):
        return isinstance(actual, list) and len(actual) == len(expected) and all(map(holds, actual, expected))
    return actual == (
        datetime.fromisoformat(expected) if isinstance(actual, datetime) and expected else expected
    )
