"""What ClickHouse's live tables cost for 100,000 UEs, on the real clock, with a short and a long history.

Each UE reports once a minute. In each minute one in fifty begins a new session, one in twenty changes its
cell, and one in ten has its delay measured. Rows are inserted in place of the Kafka engine's, every five
seconds. The query for the last hour reads only the minutes, so the newest is copied back in time for it, to
make first an hour and then a day of them.
"""

import asyncio
import json
import os
import re
import sys
import tempfile
import time
from statistics import median
from typing import Any

from benchmarks import report
from benchmarks.contestants import Arena
from bridge.analytics import sql
from bridge.analytics.engines.common import Where

_UES = 100_000
_HISTORIES = (5, 120)  # minutes
_WATCHED = 180  # seconds
_LAST_HOUR = "SELECT * FROM slice_minute WHERE minute > {newest} - 3600"
_COPY_BACK = """INSERT INTO live_minutes (minute, computedAt, figures)
  SELECT minute - 60 * back AS earlier, computedAt, figures
  FROM live_minutes FINAL ARRAY JOIN range({minutes}) AS back
  WHERE minute = {newest} AND earlier < (SELECT min(minute) FROM live_minutes)"""

# Report n is of UE n % _UES, in the minute n // _UES.
_REPORTS = f"""(SELECT number % {_UES} AS ue, intDiv(number, {_UES}) AS tick,
  toString(generateUUIDv4(number)) AS id, toDateTime64(number * 60 / {_UES}, 6, 'UTC') AS at,
  concat('imsi-00101', leftPad(toString(ue), 10, '0')) AS who,
  IPv4NumToString(toUInt32(167772160 + ue)) AS address FROM numbers({{first}}, {{count}}))"""
_ORIGIN = "eventId, receivedAt, timeStamp, subscription"
_INSERTS = (
    f"usage_stored ({_ORIGIN}, sourceEventId, source, startTime, endTime, ueIpv4Addr, ulBytes, dlBytes, "
    "totalBytes)"
    " SELECT id, at, at, 'usage', id, 'upf.user-data-usage-measures', at - 60, at, address, 1000, 9000, 10000"
    " FROM {reports}",
    f"upf_user_data_usage_measures_stored ({_ORIGIN}, ueIpv4Addr) SELECT id, at, at, 'usage', address"
    " FROM {reports}",
    f"smf_pdu_ses_rel_stored ({_ORIGIN}, supi, pduSeId) SELECT id, at, at, 'sessions', who, 1"
    " FROM {reports} WHERE (ue + tick) % 50 = 0",
    f"smf_pdu_ses_est_stored ({_ORIGIN}, supi, pduSeId, snssai, ipv4Addr)"
    " SELECT id, at + 0.001, at + 0.001, 'sessions', who, 1, (1 + ue % 3, '000001'), address"
    " FROM {reports} WHERE (ue + tick) % 50 = 0 OR tick = {beginning}",
    f"smf_qos_mon_stored ({_ORIGIN}, supi, pduSeId, rtDelays) SELECT id, at, at, 'sessions', who, 1, [ue "
    "% 40]"
    " FROM {reports} WHERE (ue + tick) % 10 = 5",
    f"amf_location_report_stored ({_ORIGIN}, supi, location) SELECT id, at, at, 'mobility', who, JSONExtract("
    """concat('{{"nrLocation":{{"ncgi":{{"plmnId":{{"mcc":"001","mnc":"01"}},"nrCellId":"',"""
    """ toString((ue + tick) % 1000), '"}}}}}}'), {location})"""
    " FROM {reports} WHERE (ue + tick) % 20 = 0 OR tick = {beginning}",
)


def _run(minutes: int) -> dict[str, float]:
    from chdb.session import Session  # type: ignore[import-untyped]

    database = Session(tempfile.mkdtemp(dir="."))
    beginning = int(time.time() // 60) - minutes
    filled, delays = beginning * _UES, list[float]()

    def value(query: str) -> Any:
        return json.loads(database.query(query, "JSONCompact").bytes())["data"][0][0]

    def fill(until: float) -> None:
        nonlocal filled
        count = int(until * _UES / 60) - filled
        reports, filled = _REPORTS.format(first=filled, count=count), filled + count
        for insert in _INSERTS:
            database.query(
                "INSERT INTO " + insert.format(reports=reports, beginning=beginning, location=location)
            )

    for statement in sql.script("clickhouse", (), Where("kafka:9092", "sbi", "http://registry", "")).split(
        ";\n"
    ):
        if statement.strip() and not re.search(r"\w_kafka\b", statement):
            database.query(statement)
    location = value("SELECT toString([type]) FROM system.columns WHERE name = 'location' LIMIT 1")[1:-1]
    database.query("SYSTEM STOP VIEW live_plan")
    fill(time.time())
    database.query("SYSTEM START VIEW live_plan")
    newest = "SELECT toUnixTimestamp(max(minute)) FROM live_minutes"
    while value(newest) < time.time() - 200 or value("SELECT count() FROM system.merges") != 0:
        fill(time.time())
        for step in ("plan", "prepare", "count"):
            database.query(f"SYSTEM REFRESH VIEW live_{step}; SYSTEM WAIT VIEW live_{step}")

    for _ in range(16):  # until what was inserted late has been made good
        fill(time.time())
        time.sleep(5)
    began, cpu, inserting, seen = time.time(), time.process_time(), 0.0, value(newest)
    while time.time() - began < _WATCHED:
        before = time.process_time()
        fill(time.time())
        inserting += time.process_time() - before
        time.sleep(5)
        if (minute := value(newest)) > seen:
            delays, seen = [*delays, time.time() - minute - 60], minute
    share = 60 / (time.time() - began)
    costs = {"cpu": (time.process_time() - cpu) * share, "inserting": inserting * share, "delay": max(delays)}
    assert (
        int(value(f"SELECT sum(totalBytes) FROM slice_minute WHERE minute = {seen} AND sst > 0"))
        == _UES * 10_000
    )

    def last_hour(history: int) -> float:
        database.query(_COPY_BACK.format(minutes=history, newest=seen))
        times = []
        for _ in range(50):
            started = time.perf_counter()
            database.query(_LAST_HOUR.format(newest=seen))
            times.append(time.perf_counter() - started)
        return median(times)

    database.query("SYSTEM STOP VIEWS")
    return costs | {"of an hour": last_hour(60), "of a day": last_hour(24 * 60)}


async def measure(arena: Arena) -> list[list[str]]:
    runs = []
    for minutes in _HISTORIES:
        command = sys.executable, "-m", __name__, str(minutes)
        options: Any = {"cwd": arena.directory, "env": os.environ | {"PYTHONPATH": os.getcwd()}}
        process = await asyncio.create_subprocess_exec(*command, stdout=asyncio.subprocess.PIPE, **options)
        runs.append(json.loads((await process.communicate())[0]))
    short, long = runs
    report.table(
        ["History, minutes", "CPU s a minute", "Of that, inserting", "A minute's delay, s"],
        (
            [
                minutes,
                f"{run['cpu']:.1f}",
                f"{run['inserting']:.1f}",
                f"{run['delay']:.0f}",
            ]
            for minutes, run in zip(_HISTORIES, runs, strict=True)
        ),
    )
    return [
        report.target("Live tables, CPU a minute", short["cpu"] * 1000, at_most=6000, unit=" ms"),
        report.target("That with 24 times the history", long["cpu"] / short["cpu"], at_most=1.3),
        report.target(
            f"The last hour of a day, against one hour's {short['of an hour'] * 1000:.0f} ms",
            short["of a day"] / short["of an hour"],
            at_most=1.3,
        ),
        report.target(
            "From a minute's end to its row", max(run["delay"] for run in runs), at_most=120, unit=" s"
        ),
    ]


if __name__ == "__main__":
    print(json.dumps(_run(int(sys.argv[1]))), flush=True)
    os._exit(0)
