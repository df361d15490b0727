"""The `usage` topic: one flat record, in plain numbers, for each measurement of one UE."""

from collections.abc import Callable, Iterator
from decimal import Decimal
from typing import Any

from bridge.events.dialects import Dialect

Row = dict[str, Any]
# Gives the columns of each measurement, less any unknown numbers, from an event's row and its JSON.
Measure = Callable[[Row, Row, Dialect], Iterator[Row]]

_LONGEST = 2**63 - 1
_PREFIXES = {"k": 10**3, "K": 10**3, "M": 10**6, "G": 10**9, "T": 10**12}
_TOTALS = (("ulBytes", "dlBytes", "totalBytes"), ("ulPackets", "dlPackets", "totalPackets"))
_NUMBERS = frozenset({*_TOTALS[0], *_TOTALS[1], "ulBitsPerSecond", "dlBitsPerSecond"})


def rows(measure: Measure, topic: str, row: Row, raw: Row, dialect: Dialect) -> list[Row]:
    """The usage records of one event, from its validated `row` and its `raw` JSON."""
    event_id, found = row["eventId"], []
    for number, own in enumerate(measure(row, raw, dialect), 1):
        if _NUMBERS.isdisjoint(own):
            continue
        for up, down, total in _TOTALS:
            if total not in own and up in own and down in own:
                own[total] = _count(own[up] + own[down])
        own = row | own  # the writer takes what has a column: the origin, the time, the UE and its session
        if (snssai := own.get("snssai")) and snssai.get("sd"):
            own["snssai"] = snssai | {"sd": snssai["sd"].upper()}
        # The event's id with its first digits changed, so that it is just as stable.
        own["eventId"] = f"{int(event_id[:8], 16) ^ number:08x}{event_id[8:]}"
        own["sourceEventId"], own["source"] = event_id, topic
        found.append(own)
    return found


def _from_the_upf(row: Row, raw: Row, dialect: Dialect) -> Iterator[Row]:
    for item in filter(None, row.get("userDataUsageMeasurements") or ()):
        own = {"appId": item.get("appId"), "cumulative": dialect.running_totals}
        if (start := row.get("startTime")) is not None:
            own["startTime"], own["endTime"] = start, row.get("timeStamp")
            own["cumulative"] = bool(dialect.running_totals)
        for part in _UPF_PARTS:
            for name, value in item[part].items() if item.get(part) else ():
                if value is not None and name in _UPF_COLUMNS:
                    column, convert = _UPF_COLUMNS[name]
                    if (number := convert(value)) is not None:
                        own[column] = number
        yield own


def _from_an_application(row: Row, raw: Row, dialect: Dialect) -> Iterator[Row]:
    for info in filter(None, row.get("ueCommInfos") or ()):
        named = info if info.get("supi") or info.get("gpsi") else row
        ue = {"supi": named.get("supi"), "gpsi": named.get("gpsi")}
        for period in filter(None, info.get("comms") or ()) if any(ue.values()) else ():
            volumes = {"ulBytes": period.get("ulVol"), "dlBytes": period.get("dlVol")}
            yield (
                ue
                | _known(volumes)
                | {
                    "appId": info.get("appId"),
                    "startTime": period.get("startTime"),
                    "endTime": period.get("endTime"),
                    "cumulative": False,
                }
            )


def _from_customized_data(row: Row, raw: Row, dialect: Dialect) -> Iterator[Row]:
    """OAI's SMF and coresim pass on the UPF's usage report in an attribute of their own."""
    if report := _within(_within(raw, "customized_data"), "Usage Report"):
        counters = (_within(report, "Volume"), _within(report, "NoP"))
        yield _known(
            {
                column: _count(given.get(name))
                for columns, given in zip(_TOTALS, counters, strict=True)
                for column, name in zip(columns, ("Uplink", "Downlink", "Total"), strict=True)
            }
        ) | {"cumulative": dialect.running_totals}


MEASURES: dict[str, Measure] = {
    "upf.user-data-usage-measures": _from_the_upf,
    "upf.user-data-usage-trends": _from_the_upf,
    "af.ue-comm": _from_an_application,
    "nef.ue-comm": _from_an_application,
    "smf.qos-mon": _from_customized_data,
}


def _known(numbers: Row) -> Row:
    return {column: number for column, number in numbers.items() if number is not None}


def _within(parent: Row, name: str) -> Row:
    found = parent.get(name)
    return found if type(found) is dict else {}


def _count(value: Any) -> int | None:
    return value if type(value) is int and 0 <= value <= _LONGEST else None


def _quantity(text: str) -> int | Decimal | None:
    """A validated `1.5 kB` or `20 Mbps`, in its base unit."""
    if len(text) > 60:
        return None
    number, _, unit = text.partition(" ")
    return (Decimal(number) if "." in number else int(number)) * _PREFIXES.get(unit[0], 1)


def _bytes(text: str) -> int | None:
    number, _, unit = text.partition(" ")
    if len(number) < 7 and number.isdecimal():  # the usual case, which cannot overflow
        return int(number) * _PREFIXES.get(unit[0], 1)
    return None if (amount := _quantity(text)) is None or amount > _LONGEST else round(amount)


def _rate(text: str) -> float | None:
    return None if (amount := _quantity(text)) is None else float(amount)


# A measured rate comes after the average, and so replaces it.
_UPF_PARTS = ("volumeMeasurement", "throughputStatisticsMeasurement", "throughputMeasurement")
_UPF_COLUMNS: dict[str, tuple[str, Callable[[Any], Any]]] = {
    "ulVolume": ("ulBytes", _bytes),
    "dlVolume": ("dlBytes", _bytes),
    "totalVolume": ("totalBytes", _bytes),
    "ulNbOfPackets": ("ulPackets", int),
    "dlNbOfPackets": ("dlPackets", int),
    "totalNbOfPackets": ("totalPackets", int),
    "ulAverageThroughput": ("ulBitsPerSecond", _rate),
    "dlAverageThroughput": ("dlBitsPerSecond", _rate),
    "ulThroughput": ("ulBitsPerSecond", _rate),
    "dlThroughput": ("dlBitsPerSecond", _rate),
}
