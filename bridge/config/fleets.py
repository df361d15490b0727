"""Reads `ues`: a list, or a file as people and spreadsheets save it. No message here shows an identity."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

from bridge.config.document import Stamp, decoded, stamp, unknown
from bridge.services.terms import Violation

MOST_UES = 100_000
_LARGEST_FILE = 100_000_000
_SEPARATORS = ",;\t|"
_HEADER_WITHIN = 50  # lines
_COLUMNS = {
    "supi": "imsi",
    "imsi": "imsi",
    "gpsi": "msisdn",
    "msisdn": "msisdn",
}  # with what digits mean there
_TOO_MANY = f"has more than {MOST_UES:,} UEs; share them among several bridges, or subscribe for a group"
_AS_TEXT = "format that column as text, and fill it again from its source"
_NUMERIC = re.compile(r"(?:(imsi|msisdn)-)?(\+?)([0-9][0-9 -]*)", re.IGNORECASE).fullmatch
_NAMED = re.compile(r"(nai|gci|gli|extid)-([!-~]{1,250})", re.IGNORECASE).fullmatch
_RUINED = re.compile(r"[0-9][0-9.,' ]*(E[+-]?[0-9]+)?", re.IGNORECASE).fullmatch


def read(written: Any, directory: Path, stamps: dict[Path, Stamp]) -> tuple[tuple[str, ...], list[Violation]]:
    """The identities, each once, and the faults by their place within `ues`. A file is added to `stamps`."""
    if isinstance(written, dict):
        if wrong := [key for key in written if key != "file"]:
            return (), [((wrong[0],), unknown("key", wrong[0], ["file"]))]
        if not written.get("file") or not isinstance(written["file"], str):
            return (), [(("file",), "expected the path of a file")]
        path = directory / Path(written["file"]).expanduser()
        stamps[path] = stamp(path)
        try:
            return _from_file(path), []
        except ValueError as error:
            return (), [(("file",), f"{path}{error}")]
    if not isinstance(written, list):
        return (), [((), "expected a list of UEs, or {file: PATH}")]
    if len(written) > MOST_UES:
        return (), [((), _TOO_MANY)]
    found: list[str] = []
    faults: list[Violation] = []
    for index, item in enumerate(written):
        try:
            found.append(_identity(item if isinstance(item, str) else "", "imsi"))
        except ValueError as error:
            faults.append(((index,), str(error)))
    return tuple(dict.fromkeys(found)), faults


def _from_file(path: Path) -> tuple[str, ...]:
    """Raises ValueError with the words that follow the file's name."""
    text, found, last = _text_of(path), dict[str, None](), ""
    line = 0
    for line, cell, kind in _cells(text):
        try:
            found[last := _identity(cell, kind)] = None
        except ValueError as error:
            raise ValueError(f", line {line}: {error}") from None
        if len(found) > MOST_UES:
            raise ValueError(f" {_TOO_MANY}")
    if not found:
        raise ValueError(" lists no UE")
    alike = [len(other) for other in found if other != last and other[:4] == last[:4]]
    if text[-1].isalnum() and last.endswith(text[-1]) and len(set(alike)) == 1 and len(last) < alike[0]:
        raise ValueError(f", line {line}: the file seems to break off; if it is whole, end its last line")
    return tuple(found)


def _text_of(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise ValueError(f" cannot be read: {error.strerror}") from None
    if len(raw) > _LARGEST_FILE:
        raise ValueError(f" is larger than {_LARGEST_FILE // 10**6} MB")
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(" is a spreadsheet's own format; save it as CSV")
    with suppress(UnicodeDecodeError):
        return decoded(raw, guess_utf16=True).rstrip("\x1a")
    return raw.decode("latin-1")  # identities are ASCII, so the code page of other columns does not matter


def _rows(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each row that holds something, with its line."""
    reader = csv.reader(
        io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=separator != "\t", strict=False
    )
    try:
        for row in reader:
            if any(cells := [cell.strip().strip("\ufeff\u200b") for cell in row]):
                yield reader.line_num, cells
    except csv.Error as error:
        raise ValueError(f", line {reader.line_num}: not CSV: {error}") from None


def _cells(text: str) -> Iterator[tuple[int, str, str]]:
    """Each cell that should hold an identity, with its line, and what bare digits mean in it."""
    headers = [
        (len(cells), separator, line, [cell.lower() for cell in cells])
        for separator in _SEPARATORS
        for line, cells in islice(_rows(text[:100_000], separator), _HEADER_WITHIN)
        if any(cell.lower() in _COLUMNS for cell in cells)
    ]
    if not headers:
        for line, row in enumerate(io.StringIO(text, newline=None), 1):
            if cell := row.partition("#")[0].strip().strip(_SEPARATORS + '"\ufeff '):
                yield line, cell, "imsi"
        return
    _, separator, start, names = max(headers, key=lambda header: (header[0], -header[2]))
    kind, place = min(
        (_COLUMNS[name], place) for place, name in enumerate(names) if name in _COLUMNS
    )  # SUPIs first
    for line, cells in _rows(text, separator):
        if line > start and [cell.lower() for cell in cells] != names and not cells[0].startswith("#"):
            yield line, cells[place] if place < len(cells) else "", kind


def _identity(cell: str, kind: str) -> str:
    """A SUPI or GPSI as 3GPP writes it. Bare digits are of this `kind`, unless they start with a plus."""
    text = cell.lstrip("'=").strip('"').replace("\xa0", " ")  # how spreadsheets keep a number as text
    if named := _NAMED(text):
        return f"{named[1].lower()}-{named[2]}"
    if not (numeric := _NUMERIC(text)):
        if _RUINED(text):
            raise ValueError(f"a spreadsheet has made a rounded number of this identity; {_AS_TEXT}")
        raise ValueError(
            "expected one identity, such as imsi-001010000000001, "
            "or a header with a column named SUPI, IMSI, GPSI or MSISDN"
        )
    prefix, plus, digits = (numeric[1] or "").lower(), numeric[2], re.sub("[ -]", "", numeric[3])
    kind = prefix or ("msisdn" if plus else kind)
    if not 5 <= len(digits) <= 15:
        raise ValueError(f"an {kind.upper()} has 5 to 15 digits, and this has {len(digits)}")
    # No country's code starts with 1, so such an IMSI is one of the test network 001.
    if kind == "imsi" and not prefix and (len(digits) < 14 or (len(digits) == 14 and digits[0] in "01")):
        raise ValueError(
            f"this IMSI has only {len(digits)} digits, as if it had lost its leading zeros; {_AS_TEXT}"
        )
    return f"{kind}-{digits}"
