"""Reads what producers answer to a subscription, including those that answer it wrongly."""

import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote

from yarl import URL

from bridge.errors import BridgeError, Permanent, Problem
from bridge.events import jsontext
from bridge.events.repairs import repair_time
from bridge.models.times import to_micros
from bridge.net.peer import NotAllowed, Peer
from bridge.net.reply import Reply
from bridge.services.api import Api
from bridge.services.subscribing import Subscribing, mask_of
from bridge.subscriptions.planning.goal import Goal

GONE = (404, 410)
NOT_SUPPORTED = (*GONE, 405, 501)
_NO_SUCH_UE = "it does not know this UE; check the identity in the subscription"
# By the cause of a refusal that has the status of a missing API.
_CURES: dict[str | None, str] = {
    "UNSUPPORTED_EVENT_TYPE": "it has this API, but reports none of these events; subscribe to others",
    "USER_NOT_FOUND": _NO_SUCH_UE,
    "CONTEXT_NOT_FOUND": _NO_SUCH_UE,
}
_NOT_SERVED = "UE_NOT_SERVED_BY_AMF"
_ID_NAMES = ("subId", "subscriptionId")


class NotServed(Permanent):
    """The producer does not serve the subscription's UE just now."""


@dataclass(frozen=True)
class Grant:
    """What an answer says of the subscription."""

    expiry: float | None = None
    features: str | None = None
    known: bool = True  # False for an answer that does not show the subscription, such as a 204
    events: tuple[str, ...] = ()  # that it shows; an AMF refuses one by leaving it out

    def withheld(self, goal: Goal, features: str | None) -> tuple[str, ...]:
        """The events that the producer may not send, given the features in force."""
        mask = int(features or "0", 16)
        return tuple(
            name
            for name, any_of in goal.features_needed.items()
            if (any_of and not mask & mask_of(any_of)) or (self.events and name not in self.events)
        )


def created_url(reply: Reply, subscribing: Subscribing, peer: Peer) -> str | None:
    """Where the new subscription is, or None if the producer does not say. Raises if none was made."""
    if lacks_api(reply):
        raise no_such_api(reply, subscribing, peer)
    if not reply.ok:
        failure = reply.failure(_CURES.get(reply.cause))
        raise NotServed(failure.message) if reply.cause == _NOT_SERVED else failure
    body, location = reply.json(), reply.headers.get("location", "").strip()
    named = next((str(body[name]) for name in _ID_NAMES if type(body.get(name)) in (str, int)), "")
    if reply.status != 201 and not (location or named or subscribing.events_at in subscribing.inner(body)):
        raise Permanent(f"answered {reply.status} with no subscription; this producer probably makes none")
    for given in (location, named if subscribing.layout.wrapper else ""):  # there, `subscriptionId` is a URI
        # A URL on another host may be the producer's own address behind NAT, so only its id is used.
        with suppress(NotAllowed):
            if given.startswith("/") or "://" in given:
                url = str(peer.allow(given, base=reply.url))
                if not re.search(
                    f"{subscribing.collection}[^/]*/?$", url
                ):  # with no id, or no slash before it
                    return url
    if subscribing.layout.wrapper:
        named = named.rpartition("/")[2].removeprefix(subscribing.collection[1:])
    if not named and (match := re.search(rf"(?:^|/){subscribing.collection[1:]}/([\w.~-]+)$", location)):
        named = match[1]
    usable = named.strip(".") and len(named) <= 256 and jsontext.is_text(named)
    return f"{reply.url}/{quote(named, safe='')}" if usable else None


def foreign_location(reply: Reply, url: str) -> str | None:
    """The Location, if it names another host than the `url` that `created_url` made of it."""
    location = reply.headers.get("location", "").strip()
    with suppress(ValueError):
        if "://" in location and len(location) < 1000 and URL(location).origin() != URL(url).origin():
            return location
    return None


def lacks_api(reply: Reply) -> bool:
    """Whether a POST was refused for its path, and not for what it asks."""
    return reply.cause not in (*_CURES, _NOT_SERVED) and (
        reply.status in NOT_SUPPORTED or reply.cause == "INVALID_API"
    )


def no_such_api(reply: Reply, subscribing: Subscribing, peer: Peer) -> BridgeError:
    """For a producer that does not know the collection of subscriptions."""
    address = f"{peer.setting}.{peer.address_key}"
    if path := subscribing.path_in(peer.root):
        return reply.failure(f"end {address} before {path}, which the bridge adds")
    if other := other_function(reply, subscribing):
        return reply.failure(f"it is an {other}; check {address} and {peer.setting}.service")
    if reply.status in GONE and subscribing.path in reply.url and subscribing.if_not_found:
        return reply.failure(f"check {address}. {subscribing.if_not_found.format(producer=peer.setting)}")
    otherwise = ", or use `implicit: true` through the PCF" if subscribing.nf_type == "SMF" else ""
    return reply.failure(f"it may have no event exposure; check {address} and api_path{otherwise}")


def other_function(reply: Reply, subscribing: Subscribing) -> str | None:
    """The NF type with which `Server` starts on an error (TS 29.500 §5.2.2.2), if it is not the one meant."""
    named = re.match(r"(AF|AMF|NEF|NRF|PCF|SMF|UPF|NWDAF)(-|$)", reply.headers.get("server", ""))
    return named[1] if named and named[1] != subscribing.nf_type else None


def grant(reply: Reply, subscribing: Subscribing) -> Grant:
    body = reply.json()
    mask = body.get(subscribing.mask_at)
    features = mask if isinstance(mask, str) and re.fullmatch(r"[0-9A-Fa-f]{0,64}", mask) else None
    expiry = _seconds(subscribing.reporting(body).get(subscribing.expiry_at))
    # A 201 that says nothing grants no expiry. Any other answer has to show the subscription to mean that.
    shown = (
        expiry is not None
        or subscribing.events_at in subscribing.inner(body)
        or (reply.status == 201 and not reply.cut_short)
    )
    return Grant(expiry, features, shown, tuple(subscribing.events(body)))


def _seconds(value: Any) -> float | None:
    try:
        return to_micros(repair_time(value)) / 1e6
    except ValueError:
        return None


def other_notif_uri(reply: Reply, subscribing: Subscribing, notif_uri: str) -> str | None:
    """The notifUri that it shows, if that is not this one. A producer that restarts may use its ids again."""
    found = subscribing.inner(reply.json()).get(subscribing.layout.notif_uri_at)
    return found if isinstance(found, str) and found != notif_uri else None


def reports(reply: Reply, api: Api, notif_id: str) -> bytes | None:
    """The events inside an answer, as the notification that would have carried them."""
    try:
        body = jsontext.parse(reply.body)
    except Problem:
        return None
    if type(body) is not dict or not (events := body.get(api.subscribing.layout.reports_at)):
        return None
    notification = {api.notif_id_at: body.get(api.notif_id_at, notif_id), api.events_at: events}
    try:
        return jsontext.dump(notification, jsontext.MAX_DEPTH).encode()
    except Problem:
        return reply.body  # it will be refused for its depth, and so become a dead letter
