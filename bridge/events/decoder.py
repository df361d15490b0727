"""Turns one notification into its records."""

from collections.abc import Container, Iterable
from dataclasses import replace
from typing import NamedTuple

from bridge.avro import catalog
from bridge.avro.catalog import USAGE, Record
from bridge.errors import Problem
from bridge.events import jsontext, usage
from bridge.events.envelope import Envelope, unwrap
from bridge.events.headers import MOST_BYTES
from bridge.events.mender import Unusable
from bridge.events.pseudonyms import Pseudonyms
from bridge.events.readers import Reader, Row, readers_of
from bridge.events.source import Receipt, Source
from bridge.events.tokens import AckTarget, Tokens
from bridge.services import APIS
from bridge.services.api import Api, Signal
from bridge.services.terms import Scope

MAX_INVALID_PARAMS = 20
MAX_UNUSABLE = 10_000
# Records may outgrow their notification, but not without end: one long notifId is copied into each.
_GROWTH = 8  # times the body's size
_ALLOWANCE = 1_000_000  # bytes more, for any body
_OVERHEAD = 200  # bytes that a record takes in memory beside its value
_MAX_SIGNALS = 20


class Fault(NamedTuple):
    """Why an event cannot become a record."""

    pointer: str
    reason: str
    unnamed: bool


class Decoded:
    """What one notification gave."""

    __slots__ = (
        "ack_tokens",
        "derived",
        "deviations",
        "for_others",
        "minute",
        "records",
        "sample",
        "signals",
        "size",
        "source",
        "unusable",
    )

    def __init__(self, source: Source, minute: int) -> None:
        self.source = source
        self.minute = minute  # of its receipt
        self.records: list[Record] = []  # one for each usable event
        self.derived: list[Record] = []
        self.deviations: list[str] = []  # pointers, with `*` for the name of an unknown attribute
        self.sample: dict[str, str] | None = None  # one event's deviations, with the text received
        self.signals: tuple[str, ...] = ()  # about the subscription, as `Deliveries.signals` holds them
        self.ack_tokens = 0
        self.size = 0  # of all its records, in memory
        self.unusable: dict[int, Fault] = {}  # by the event's index
        self.for_others: list[tuple[Source, list[Record]]] = []  # what a bundle gave other sources


class Decoder:
    def __init__(
        self, tokens: Tokens | None, ack_ttl: float, usage: bool = False, pseudonyms: Pseudonyms | None = None
    ) -> None:
        """`usage` says whether records of that topic are derived.

        With no `tokens`, none is made or opened.
        """
        self._write_usage = catalog.for_topic(USAGE).write if usage else None
        self._pseudonyms = pseudonyms
        self._tokens = tokens
        self._ack_ttl = ack_ttl

    def decode(
        self, body: bytes, source: Source, receipt: Receipt, only: Container[int] | None = None
    ) -> Decoded:
        """Decode all events, or `only` those at some indexes. Raises Problem to refuse the whole body."""
        decoded, room = Decoded(source, receipt.micros // 60_000_000), len(body) * _GROWTH + _ALLOWANCE
        envelopes, first = unwrap(jsontext.parse(body), APIS[source.service]), 0
        for envelope in envelopes:
            own = self._source_of(envelope, source) if envelope.at else source
            events, derived = len(decoded.records), len(decoded.derived)
            room = self._add(decoded, envelope, own, receipt, first, only, room, len(body) > _ALLOWANCE)
            first += len(envelope.events)
            if own is not source and own.slot != source.slot:
                decoded.for_others.append((own, decoded.records[events:] + decoded.derived[derived:]))
        if not decoded.records:
            raise _no_usable_event(decoded)
        decoded.size = len(body) * _GROWTH + _ALLOWANCE - room
        if receipt.headers:
            decoded.size += MOST_BYTES * (len(decoded.records) + len(decoded.derived))
        return decoded

    def _source_of(self, envelope: Envelope, carrier: Source) -> Source:
        """The subscription that one item of a bundle is for, which need not be the one at whose notifUri it
        came.
        """
        *_, name, token = ["", *(envelope.notif_uri or "").split("/")]
        named = self._tokens.open_notif(name, token) if self._tokens else None
        if named and named.producer == carrier.producer:
            return replace(named, dialect=carrier.dialect, strict=carrier.strict)
        if carrier.is_named_by(envelope.notif_id):
            return carrier
        return replace(carrier, scope=Scope.UNKNOWN, supi=None, gpsi=None)  # it may be about any UE

    def _add(
        self,
        decoded: Decoded,
        envelope: Envelope,
        source: Source,
        receipt: Receipt,
        first: int,
        only: Container[int] | None,
        room: int,
        large: bool,
    ) -> int:
        """Add one envelope's events, numbered from `first`. Gives how many bytes of `room` are left."""
        api, notif_id, ack_uri, shared = (
            envelope.api,
            envelope.notif_id,
            envelope.ack_uri,
            envelope.deviations,
        )
        micros, stem, headers = receipt.micros, receipt.stem, receipt.headers
        timestamp = micros // 1000
        if api.subscribing.layout.unique_ids and source.is_named_by(notif_id):
            notif_id = source.subscription
        readers = readers_of(api.name, source.dialect, source.scope)
        for index, raw in enumerate(envelope.events, first):
            if only is not None and index not in only:
                continue
            try:
                try:
                    reader = readers.made[raw[api.name_at]]
                except (KeyError, TypeError):
                    reader = readers.find(raw)
                row = reader.read(raw, source, large)
            except Unusable as reason:
                jsontext.dump(raw, jsontext.MAX_DEPTH - 2)  # the limit on depth holds here too
                unnamed = type(raw) is dict and api.name_at not in raw
                pointer = envelope.pointer(index - first) + f"/{api.name_at}" * unnamed
                decoded.unusable[index] = Fault(pointer, str(reason), unnamed)
                if source.strict or len(decoded.unusable) > MAX_UNUSABLE:
                    raise _no_usable_event(decoded) from None
                continue
            name = reader.name or raw[api.name_at]
            if name != raw[api.name_at]:  # it was misspelt
                row.setdefault("deviations", {})[f"/{api.name_at}"] = jsontext.dump(raw[api.name_at], 0)
            if shared:
                row["deviations"] = row.get("deviations", {}) | shared
            if deviations := row.get("deviations"):
                if source.strict:
                    raise _violation(envelope, index - first, reader, deviations)
                decoded.deviations += _within_the_schema(deviations, row.get("extensions"))
                decoded.sample = deviations
                room -= _OVERHEAD // 4 * len(deviations)
            row["event"] = name
            row["eventId"] = f"{stem}{index:06x}"
            row["receivedAt"] = micros
            row["producer"] = source.producer
            row["producerInstance"] = source.instance
            row["subscription"] = source.subscription
            row["notifId"] = notif_id
            if ack_uri and reader.acknowledged and self._tokens:
                row["ackToken"] = self._tokens.ack_token(
                    self._ack_target(ack_uri, source, row, receipt.binding)
                )
                decoded.ack_tokens += 1
            if api.signal and self._tokens and (signal := api.signal(row)):
                decoded.signals = (*decoded.signals[-_MAX_SIGNALS:], _sealed(self._tokens, *signal))
            if self._pseudonyms:
                self._pseudonyms.apply(reader.shape, row)
            value = reader.write(row)
            decoded.records.append(Record(reader.topic, key_of(api, row), value, timestamp, headers))
            room -= len(value) + _OVERHEAD
            if self._write_usage and reader.measure:
                for own in usage.rows(reader.measure, reader.topic, row, raw, reader.dialect):
                    value = self._write_usage(own)
                    decoded.derived.append(Record(USAGE, key_of(APIS["upf"], own), value, timestamp, headers))
                    if (room := room - len(value)) < 0:
                        break
            if room < 0:
                raise Problem(413, None, f"its records would be over {_GROWTH} times the size of the body")
        return room

    def _ack_target(self, uri: str, source: Source, row: Row, binding: str | None) -> AckTarget:
        return AckTarget(
            uri=uri,
            expires=round(row["receivedAt"] / 1e6 + self._ack_ttl, 3),
            event_id=row["eventId"],
            notif_id=source.subscription if row["notifId"] is None else row["notifId"],
            supi=row.get("supi"),
            gpsi=row.get("gpsi"),
            subscription=source.subscription,
            producer=source.producer,
            root=source.root,
            http=source.http,
            instance=source.instance,
            slot=source.slot,
            binding=binding,
        )


def _sealed(tokens: Tokens, signal: Signal, url: str | None) -> str:
    """A report's signal, with its URL sealed so that no Kafka record can supply one."""
    moves = signal in (Signal.MOVED, Signal.BRANCHED)
    return f"{signal} {tokens.seal('signal', [(url or '')[:1000]])}" if moves else signal.value


def _within_the_schema(deviations: dict[str, str], extensions: dict[str, str] | None) -> Iterable[str]:
    """The pointers, fit to be labels of a metric: the name of an unknown attribute may be anything."""
    if not extensions or extensions.keys().isdisjoint(deviations):
        return deviations
    return [f"{pointer.rpartition('/')[0]}/*" if pointer in extensions else pointer for pointer in deviations]


def key_of(api: Api, row: Row) -> bytes:
    """The Kafka key: the SUPI, else the GPSI, else the UE's address, else the subscription's name."""
    key: str = row.get("supi") or row.get("gpsi") or _address(api, row) or row["subscription"]
    return key.encode()


def _address(api: Api, row: Row) -> str | None:
    for name in api.addresses:
        value = row.get(name)
        choices = value.values() if isinstance(value, dict) else value if isinstance(value, list) else [value]
        if address := next(filter(None, choices), None):
            return str(address)
    return None


def _no_usable_event(decoded: Decoded) -> Problem:
    first = list(decoded.unusable.values())[:MAX_INVALID_PARAMS]
    cause = "MANDATORY_IE_MISSING" if any(fault.unnamed for fault in first) else "MANDATORY_IE_INCORRECT"
    return Problem(400, cause, "unusable events", [(fault.pointer, fault.reason) for fault in first])


def _violation(envelope: Envelope, index: int, reader: Reader, deviations: dict[str, str]) -> Problem:
    mandatory = {"notifId", envelope.api.events_at, *(a.names[0] for a in reader.shape.required)}
    if "" in deviations.values():
        cause = "MANDATORY_IE_MISSING"
    elif any(pointer.split("/")[1] in mandatory for pointer in deviations):
        cause = "MANDATORY_IE_INCORRECT"
    else:
        cause = "OPTIONAL_IE_INCORRECT"
    invalid = [
        (
            (envelope.at if pointer in envelope.deviations else envelope.pointer(index)) + pointer,
            "is invalid" if text else "is missing",
        )
        for pointer, text in list(deviations.items())[:MAX_INVALID_PARAMS]
    ]
    return Problem(400, cause, "an event breaks the specification, and validation is strict", invalid)
