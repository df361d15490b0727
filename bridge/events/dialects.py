"""What one make of producer does that the value alone cannot reveal."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from bridge.events.repairs import Repair, as_text
from bridge.services.terms import Json


@dataclass(frozen=True)
class Dialect:
    # By kind of value. These see valid values too, and return the value itself to leave it alone.
    values: Mapping[str, Repair] = field(default_factory=dict)
    # By event: the attribute that was sent, and the one that was meant. None stands for a filler.
    moves: Mapping[str, Mapping[str, str | None]] = field(default_factory=dict)
    # By service: API paths to try when the standard one is not found.
    paths: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    # By service: gives a request the optional attributes without which it would crash.
    completes: Mapping[str, Callable[[Json], Json]] = field(default_factory=dict)
    cannot_change: tuple[str, ...] = ()  # the services at which it hangs up on a PATCH
    cannot_delete: tuple[str, ...] = ()  # the services at which it keeps a subscription until it restarts
    deletes_by_event: tuple[str, ...] = ()  # those at which one DELETE removes only one of its events
    ignores_expiry: tuple[str, ...] = ()  # those at which it echoes an expiry that means nothing
    running_totals: bool | None = None  # whether its counters of usage only ever grow
    # By service: a pattern for the text received at each pointer, all of which match in its events.
    signs: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    # By service: words of its own in its answer to a GET of an unknown subscription.
    says: Mapping[str, bytes] = field(default_factory=dict)


_IMSI = re.compile(r"[0-9]{5,15}").fullmatch
_DECIMAL = re.compile(r"0|[1-9][0-9]{0,10}").fullmatch


def _padded_supi(value: Any) -> Any:
    return "imsi-" + text.zfill(15) if _IMSI(text := as_text(value)) else value


def _from_decimal(digits: int) -> Repair:
    """A printed decimal has no leading zero, so `000010` is the hexadecimal of a later release."""
    return lambda value: f"{int(text):0{digits}X}" if _DECIMAL(text := as_text(value)) else value


def _filler_session(value: Any) -> Any:
    return None if value in (0, "0") else value


def _labelled_dnn(value: Any) -> Any:
    """Undo DNS label encoding: each label follows a byte that gives its length."""
    if type(value) is not str or not value or value[0] >= " ":
        return value
    labels, rest = [], value
    while rest and 0 < (size := ord(rest[0])) < min(len(rest), 64):
        labels.append(rest[1 : size + 1])
        rest = rest[size + 1 :]
    if not rest:
        return ".".join(labels)
    return value[1:] if len(value[1:].partition(".")[0]) == ord(value[0]) else value


def _with_every_enumeration(request: Json) -> Json:
    """The UPF of fatemeshafiee/open5gs-ees reads each of these without looking whether it is there."""
    wanted = request["subscription"]
    events = [
        {
            "granularityOfMeasurement": "PER_SESSION",
            "reportingSuggestionInfo": {"reportingUrgency": "NON_DELAY_TOLERANT"},
        }
        | event
        for event in wanted["eventList"]
    ]
    mode = {"notifFlag": "ACTIVATE"} | wanted["eventReportingMode"]
    muting = {"subscription": "CLOSE", "bufferedNotifs": "SEND_ALL"} | mode.get("mutingExcInstructions", {})
    completed = {"eventList": events, "eventReportingMode": mode | {"mutingExcInstructions": muting}}
    return request | {"subscription": wanted | completed}


DIALECTS = {
    "standard": Dialect(),
    "oai": Dialect(
        values={
            "Supi": _padded_supi,
            "sd": _from_decimal(6),
            "Tac": _from_decimal(6),
            "NrCellId": _from_decimal(9),
            "gNBValue": _from_decimal(8),
            "PduSessionId": _filler_session,
            "Dnn": _labelled_dnn,
        },
        moves={"PDU_SES_EST": {"adIpv4Addr": "ipv4Addr", "adIpv6Prefix": "ipv6Prefixes"}},
        paths={"smf": ("/nsmf_event-exposure/v1",)},
        cannot_delete=("smf",),
        deletes_by_event=("amf",),
        running_totals=False,
        ignores_expiry=("amf",),
        signs={"smf": {"/timeStamp": '"[34][0-9]{9}"'}, "amf": {"/timeStamp": "[0-9]{10}", "/supi": ""}},
        says={"smf": b"API has not been implemented yet", "amf": b"The requested method does not exist"},
    ),
    "coresim": Dialect(
        cannot_delete=("smf", "amf"),
        running_totals=True,
        ignores_expiry=("amf",),
        signs={
            service: {"/timeStamp": '"?[12][0-9]{9}"?', "/gpsi": '"[+][0-9]+"'} for service in ("smf", "amf")
        },
    ),
    "open5gs": Dialect(
        moves={event: {"snssai": None} for event in ("USER_DATA_USAGE_MEASURES", "USER_DATA_USAGE_TRENDS")},
        completes={"upf": _with_every_enumeration},
        cannot_change=("upf",),
        cannot_delete=("upf",),
        running_totals=True,
        signs={"upf": {"/snssai/sd": '"[0-9]{5}"', "/achievedSampRatio": "0"}},
        says={"upf": b'"Not implemented 2"'},
    ),
}


def recognise(service: str, deviations: Mapping[str, str] | None) -> str | None:
    """The dialect of which one event's deviations are typical."""
    if not deviations:
        return None
    for name, dialect in DIALECTS.items():
        signs = dialect.signs.get(service, {})
        if signs and all(re.fullmatch(sign, deviations.get(at, "")) for at, sign in signs.items()):
            return name
    return None


def recognise_answer(service: str, body: bytes) -> str | None:
    """The dialect of which this answer to a GET of an unknown subscription is typical."""
    return next((name for name, d in DIALECTS.items() if service in d.says and d.says[service] in body), None)


def crashed_by(service: str, request: Json) -> list[str]:
    """The dialects whose producers would crash on this request, valid though it is."""
    return [
        name
        for name, d in DIALECTS.items()
        if service in d.completes and d.completes[service](request) != request
    ]
