"""`captures list`, `decode` and `replay`."""

import sys
import time
from argparse import Namespace
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from bridge.avro.catalog import CAPTURES, USAGE, Record
from bridge.avro.framing import read_single_object
from bridge.commands.consume import kafka_settings, name_skipped
from bridge.commands.one_ue import is_about
from bridge.commands.output import as_json, counted, table
from bridge.config.document import Document
from bridge.config.loader import load_section
from bridge.config.settings import Pseudonymising
from bridge.errors import Permanent
from bridge.events.pseudonyms import Pseudonyms
from bridge.kafka import reader, registry
from bridge.kafka.cluster import Cluster
from bridge.kafka.writer import Writer
from bridge.logs import printable, scrub
from bridge.recordings import files
from bridge.recordings.decoding import Decoding
from bridge.recordings.deviations import HEAD, Deviations
from bridge.recordings.entries import ORIGIN, Entry, Unread

_LINE = "{:27}  {:16}  {:7}  {:>8}  {}"
_MOST_NAMED = 100
_BYTES_AT_ONCE = 2_000_000
_USUAL_RETENTION = 7 * 86400


async def list_captures(arguments: Namespace) -> None:
    since, count = time.time() - arguments.since if arguments.since else 0, 0
    async with Cluster(kafka_settings(arguments), quiet=True) as cluster:
        schemas = registry.registry_of(cluster.settings)
        async for message in reader.Scan(cluster, [CAPTURES], since, follow=False).records():
            row = await reader.record_of(message, CAPTURES, schemas, name_skipped)
            if row and arguments.subscription in (None, row["subscription"]) and is_about(row, arguments.ue):
                if not (count or arguments.json):
                    print(_LINE.format("RECEIVED", "SUBSCRIPTION", "SERVICE", "BYTES", "BODY"))
                print(_entry(row).line() if arguments.json else _as_line(row))
                count += 1
    if not count:
        print("Nothing was captured. A subscription needs `capture: true`.", file=sys.stderr)


def _entry(row: dict[str, Any]) -> Entry:
    known = row | {"id": row["eventId"][:-6]}
    origin = {name: known[name] for name in ORIGIN if known[name] is not None}
    micros = round(row["receivedAt"].timestamp() * 1e6)
    return Entry("", row["body"], micros, row["service"], row["headers"], origin)


def _as_line(row: dict[str, Any]) -> str:
    facts = as_json(row["receivedAt"]).strip('"'), row["subscription"], row["service"], len(row["body"])
    return printable(_LINE.format(*facts, row["body"][:100].decode(errors="replace")))


class _Reading:
    """A file's records. What gives none is named as it comes, and all is summed up at the end."""

    def __init__(self, name: str, decoding: Decoding) -> None:
        self.events = 0
        self._name, self._decoding = name, decoding
        self._unread: Counter[bool] = Counter()  # by whether it is certain to have been a notification

    def records(self, progress: bool) -> Iterator[Record]:
        for found in counted(self._decoding.records(files.read(self._name)), "notifications", progress):
            if isinstance(found, Unread):
                self._unread[found.certain] += 1
                if self._unread[found.certain] <= _MOST_NAMED:
                    print(f"{found.place}: {scrub(found.why)}", file=sys.stderr)
            else:
                self.events += sum(record.topic != USAGE for record in found)
                yield from found

    def sum_up(self, verb: str) -> int:
        """Gives the exit code."""
        decoding = self._decoding
        more = {
            "could not be read": self._unread[True],
            "parts of the capture may hide more": self._unread[False],
            "requests were no notifications": decoding.other_requests,
        }
        said = [f"{verb} {self.events} events of {decoding.notifications} notifications"]
        said += [f"{count} {what}" for what, count in more.items() if count]
        said += [f"{producer} was read as {dialect}" for producer, dialect in decoding.recognised.items()]
        print(printable("; ".join(said) + "."), file=sys.stderr)
        return int(bool(self._unread[True]) or not self.events)


def decode(arguments: Namespace) -> int:
    reading = _Reading(arguments.file, Decoding(arguments.service, arguments.dialect, bool(arguments.out)))
    deviations = Deviations()

    def rows() -> Iterator[tuple[Record, dict[str, Any]]]:
        for record in reading.records(progress=bool(arguments.out) or not sys.stdout.isatty()):
            row = read_single_object(record.value)
            for pointer, text in row.get("deviations", {}).items():
                deviations.add(row["producer"], row["event"], pointer, text)
            yield record, row

    if arguments.out:
        _write(arguments.out, rows())
    else:
        for record, row in rows():
            print(as_json({"topic": record.topic} | row if arguments.show_topic else row))
    sys.stdout.flush()
    code = reading.sum_up("Decoded")
    if found := deviations.rows():
        print("\nWhere they break the specification:\n", file=sys.stderr)
        table([HEAD, *found], sys.stderr)
    elif reading.events:
        print("None of them breaks the specification.", file=sys.stderr)
    return code


def _write(directory: Path, rows: Iterator[tuple[Record, dict[str, Any]]]) -> None:
    try:
        from bridge.analytics.parquet import replace_all
    except ImportError as error:
        raise Permanent(f"--out needs {error.name}", fix="pip install 'sbi-bridge[export]'") from None
    try:
        written = replace_all(directory, ((record.topic, row, len(record.value)) for record, row in rows))
    except OSError as error:
        raise Permanent(f"cannot write to {directory}: {error.strerror or error}") from None
    table([("FILE", "RECORDS"), *((written.path(t), n) for t, n in sorted(written.counts.items()) if n)])


async def replay(arguments: Namespace) -> int:
    settings, pseudonyms = kafka_settings(arguments), None
    if not arguments.kafka and Document(arguments.config, only="pseudonyms").data.get("pseudonyms"):
        hiding = load_section(arguments.config, "pseudonyms", Pseudonymising)
        pseudonyms = Pseudonyms(hiding.secret.get_secret_value(), hiding.keep_addresses)
    usage = bool(arguments.kafka) or USAGE in settings.derived_topics
    reading = _Reading(arguments.file, Decoding(arguments.service, arguments.dialect, usage, pseudonyms))
    by_topic: dict[str, list[Record]] = defaultdict(list)
    size, oldest, refused = 0, time.time(), 0
    async with Cluster(settings, quiet=True) as cluster:
        writer, schemas = Writer(cluster), registry.registry_of(settings)

        async def send() -> None:
            nonlocal refused
            while by_topic:
                topic, own = by_topic.popitem()
                if reasons := await writer.send(topic, await schemas.reframe(own) if schemas else own):
                    refused += len(reasons)
                    print(f"{topic} refused {len(reasons)}: {next(iter(reasons.values()))}", file=sys.stderr)

        for record in reading.records(progress=True):
            by_topic[record.topic].append(record)
            oldest = min(oldest, record.timestamp / 1000)
            if (size := size + len(record.value)) > _BYTES_AT_ONCE:
                await send()
                size = 0
        await send()
    if time.time() - oldest > (settings.topics.retention or _USUAL_RETENTION):
        print(
            "Some are older than a topic's usual retention, so Kafka may soon delete them.", file=sys.stderr
        )
    return reading.sum_up("Published") or int(refused > 0)
