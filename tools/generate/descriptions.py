"""Each column's description: its line in descriptions.txt, and the unit that its 3GPP type has."""

from functools import cache
from pathlib import Path

from tools.generate.openapi import List, Simple, Type

_UNITS = {
    "DurationSec": "In seconds.",
    "Duration": "An ISO 8601 duration, such as `PT5S`.",
    "Volume": "In bytes.",
    "TrafficVolume": "Text with a unit, such as `1.5 MB`; for sums use the `usage` topic.",
    "BitRate": "Text with a unit, such as `1.5 Mbps`.",
    "PacketRate": "Text with a unit, such as `2 kpps`.",
    "PacketDelBudget": "In milliseconds.",
    "PacketLossRate": "In tenths of a percent.",
    "Uncertainty": "In metres.",
}


@cache
def _texts() -> dict[str, str]:
    lines = Path(__file__).with_suffix(".txt").read_text("utf-8").splitlines()
    entries = (line.partition(": ") for line in lines if line and not line.startswith("#"))
    return {name: text for names, _, text in entries for name in names.split()}


def describe(record: str, column: str, kind: Type) -> str:
    text = _texts().get(f"{record}.{column}") or _texts().get(column)
    if text is None:
        raise SystemExit(f"describe {record}.{column} in tools/generate/descriptions.txt")
    while isinstance(kind, List):
        kind = kind.item
    unit = _UNITS.get(kind.name or "") if isinstance(kind, Simple) else None
    return f"{text} {unit}" if unit else text
