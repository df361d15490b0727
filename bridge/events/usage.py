"""The `usage` topic: one flat record, in plain numbers, for each measurement of one UE."""

from collections.abc import Callable, Iterator
from decimal import Decimal
from typing import Any

from bridge.events.dialects import Dialect

Row = dict[str, Any]
# Gives the columns of each measurement, from an event's validated row and its JSON.
Measure = Callable[[Row, Row, Dialect], Iterator[Row]]

_LONGEST = 2**63 - 1
_PREFIXES = {"k": 10**3, "K": 10**3, "M": 10**6, "G": 10**9, "T": 10**12}
_OF_THE_EVENT = ("supi", "gpsi", "ueIpv4Addr", "ueIpv6Prefix", "pduSeId", "dnn")
_ORIGIN = ("receivedAt", "producer", "producerInstance", "subscription", "timeStamp")
_TOTALS = (("ulBytes", "dlBytes", "totalBytes"), ("ulPackets", "dlPackets", "totalPackets"))
_NUMBERS = (*_TOTALS[0], *_TOTALS[1], "ulBitsPerSecond", "dlBitsPerSecond")


def rows(measure: Measure, topic: str, row: Row, raw: Row, dialect: Dialect) -> Iterator[Row]:
    """The usage records of one event, from its validated `row` and its `raw` JSON."""
    event_id, get = row["eventId"], row.get
    shared = {name: get(name) for name in _ORIGIN + _OF_THE_EVENT}
    if (snssai := get("snssai")) and (sd := snssai.get("sd")):
        snssai = {"sst": snssai.get("sst"), "sd": sd.upper()}
    for number, own in enumerate(measure(row, raw, dialect), 1):
        if all(own.get(name) is None for name in _NUMBERS):
            continue
        for up, down, total in _TOTALS:
            if own.get(total) is None and own.get(up) is not None and own.get(down) is not None:
                own[total] = _count(own[up] + own[down])
        # The event's id with its first digits changed, so that it is just as stable.
        own["eventId"] = f"{int(event_id[:8], 16) ^ number:08x}{event_id[8:]}"
        own["sourceEventId"], own["source"], own["snssai"] = event_id, topic, snssai
        yield shared | own


def _from_the_upf(row: Row, raw: Row, dialect: Dialect) -> Iterator[Row]:
    start = row.get("startTime")
    period = (
        {} if start is None else {"startTime": start, "endTime": row.get("timeStamp"), "cumulative": False}
    )
    for item in filter(None, row.get("userDataUsageMeasurements") or ()):
        volume = item.get("volumeMeasurement") or {}
        rate, mean = (
            item.get("throughputMeasurement") or {},
            item.get("throughputStatisticsMeasurement") or {},
        )
        yield period | {
            "appId": item.get("appId"),
            "ulBytes": _bytes(volume.get("ulVolume")),
            "dlBytes": _bytes(volume.get("dlVolume")),
            "totalBytes": _bytes(volume.get("totalVolume")),
            "ulPackets": volume.get("ulNbOfPackets"),
            "dlPackets": volume.get("dlNbOfPackets"),
            "totalPackets": volume.get("totalNbOfPackets"),
            "ulBitsPerSecond": _rate(rate.get("ulThroughput") or mean.get("ulAverageThroughput")),
            "dlBitsPerSecond": _rate(rate.get("dlThroughput") or mean.get("dlAverageThroughput")),
        }


def _from_an_application(row: Row, raw: Row, dialect: Dialect) -> Iterator[Row]:
    for info in filter(None, row.get("ueCommInfos") or ()):
        named = info if info.get("supi") or info.get("gpsi") else row
        ue = {"supi": named.get("supi"), "gpsi": named.get("gpsi")}
        for period in filter(None, info.get("comms") or ()) if any(ue.values()) else ():
            yield ue | {
                "appId": info.get("appId"),
                "startTime": period.get("startTime"),
                "endTime": period.get("endTime"),
                "ulBytes": period.get("ulVol"),
                "dlBytes": period.get("dlVol"),
                "cumulative": False,
            }


def _from_customized_data(row: Row, raw: Row, dialect: Dialect) -> Iterator[Row]:
    """OAI's SMF and coresim pass on the UPF's usage report in an attribute of their own."""
    if report := _within(_within(raw, "customized_data"), "Usage Report"):
        counters = (_within(report, "Volume"), _within(report, "NoP"))
        yield {
            column: _count(given.get(name))
            for columns, given in zip(_TOTALS, counters, strict=True)
            for column, name in zip(columns, ("Uplink", "Downlink", "Total"), strict=True)
        } | {"cumulative": dialect.running_totals}


MEASURES: dict[str, Measure] = {
    "upf.user-data-usage-measures": _from_the_upf,
    "upf.user-data-usage-trends": _from_the_upf,
    "af.ue-comm": _from_an_application,
    "nef.ue-comm": _from_an_application,
    "smf.qos-mon": _from_customized_data,
}


def _within(parent: Row, name: str) -> Row:
    found = parent.get(name)
    return found if type(found) is dict else {}


def _count(value: Any) -> int | None:
    return value if type(value) is int and 0 <= value <= _LONGEST else None


def _quantity(text: str | None) -> int | Decimal | None:
    """A validated `1.5 kB` or `20 Mbps`, in its base unit."""
    if text is None or len(text) > 60:
        return None
    number, _, unit = text.partition(" ")
    return (Decimal(number) if "." in number else int(number)) * _PREFIXES.get(unit[0], 1)


def _bytes(text: str | None) -> int | None:
    return None if (amount := _quantity(text)) is None else _count(round(amount))


def _rate(text: str | None) -> float | None:
    return None if (amount := _quantity(text)) is None else float(amount)
