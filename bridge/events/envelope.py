"""The notification around the events: which API it is of, its list of events, and its own attributes."""

from dataclasses import dataclass, replace
from typing import Any, TypeGuard

from bridge.errors import Problem
from bridge.events.jsontext import MAX_DEPTH, dump, is_text
from bridge.services import APIS
from bridge.services.api import Api

_MAX_TEXT = 4096  # of notifId and ackUri, which are copied into every record


@dataclass(slots=True)
class Envelope:
    api: Api
    events: list[Any]
    notif_id: str | None
    ack_uri: str | None
    deviations: dict[str, str]  # these go into each of its records
    at: str = ""  # its JSON Pointer, within a bundle
    notif_uri: str | None = None  # that it names there. It is a secret, and so goes into no record.

    def pointer(self, index: int) -> str:
        return f"{self.at}/{self.api.events_at}/{index}"


def unwrap(document: Any, api: Api) -> list[Envelope]:
    """The notification, or each of those that a UPF has bundled into an array (from Rel-19)."""
    if type(document) is dict:
        return [_one(document, api)]
    senders = (api, *(APIS[name] for name in api.relays.values())) if type(document) is list else ()
    for sender in senders:
        if sender.uri_at and any(type(item) is dict and sender.events_at in item for item in document):
            return [_bundled(item, sender, index) for index, item in enumerate(document)]
    raise Problem(400, "INVALID_MSG_FORMAT", "the body is not a JSON object")


def _bundled(item: Any, api: Api, index: int) -> Envelope:
    """An item that is no notification counts as one unusable event, so that its neighbours are published."""
    if type(item) is not dict or not item.get(api.events_at) or type(item[api.events_at]) not in (list, dict):
        return Envelope(api, [None], None, None, {}, f"/{index}")
    uri = item.get(api.uri_at)
    return replace(_one(item, api), at=f"/{index}", notif_uri=uri if _is_short_text(uri) else None)


def _one(document: dict[str, Any], api: Api) -> Envelope:
    events, notif_id = document.get(api.events_at), document.get(api.notif_id_at)
    if len(document) == 2 and type(events) is list and events and _is_short_text(notif_id):
        return Envelope(api, events, notif_id, None, {})  # the usual case
    if api.events_at not in document:
        api = next((APIS[name] for name in api.relays.values() if APIS[name].events_at in document), api)
    deviations: dict[str, str] = {}
    events = document.get(api.events_at)
    if type(events) is dict:
        deviations[f"/{api.events_at}"] = dump(events, MAX_DEPTH - 1)
        events = [events]
    elif type(events) is not list or not events:
        cause = "MANDATORY_IE_MISSING" if events is None else "MANDATORY_IE_INCORRECT"
        raise Problem(
            400, cause, "no events", [(f"/{api.events_at}", "must be a list of at least one event")]
        )

    notif_id = _text(document, api.notif_id_at, "/notifId", deviations)
    if api.notif_id_required and api.notif_id_at not in document:
        deviations["/notifId"] = ""
    ack_uri = None
    if len(document) > (1 if notif_id is None else 2):
        ack_uri = _text(document, "ackUri", "/ackUri", deviations) if api.ack_type else None
        inherited = {name: document[name] for name in (*api.inherited, *api.also_kept) if name in document}
        events = [inherited | event if inherited and type(event) is dict else event for event in events]
        dump({name: value for name, value in document.items() if name != api.events_at}, MAX_DEPTH)
    return Envelope(api, events, notif_id, ack_uri, deviations)


def _is_short_text(value: Any) -> TypeGuard[str]:
    return type(value) is str and len(value) <= _MAX_TEXT and (value.isascii() or is_text(value))


def _text(document: dict[str, Any], name: str, pointer: str, deviations: dict[str, str]) -> str | None:
    value = document.get(name)
    if _is_short_text(value):
        return value
    if name in document:
        deviations[pointer] = dump(value, MAX_DEPTH - 1)
    return str(value) if type(value) is int else None
