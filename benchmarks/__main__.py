"""Measures the bridge beside its peers against Apache Kafka. Needs Linux, java, mvn and h2load."""

import argparse
import os
import platform
import re
import shutil
import sys
import tempfile
from pathlib import Path

import uvloop

from benchmarks import (
    acks,
    decoding,
    duels,
    fleets,
    limits,
    live,
    ordered,
    refusals,
    report,
    throughput,
    views,
)
from benchmarks.contestants import Arena
from bridge import logs
from bridge.errors import BridgeError, Permanent
from bridge.sandbox.kafka import ApacheKafka

_PARTS = (
    *("throughput", "duels", "acks", "limits", "refusals"),
    *("fleets", "largest-fleet", "churn", "views", "live", "ordered", "decode"),
)


async def _measure(arguments: argparse.Namespace) -> None:
    if not shutil.which("h2load"):
        raise Permanent("h2load is not installed; on Debian it is in nghttp2-client")
    model = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()) or [platform.machine()]
    cores, python = len(os.sched_getaffinity(0)), platform.python_version()
    print(f"{cores} cores of {model[0]}, Python {python}, {ApacheKafka.description}\n")
    parts = {
        "throughput": lambda arena: throughput.measure(arena, arguments.rounds, arguments.seconds),
        "duels": duels.measure,
        "acks": acks.measure,
        "limits": limits.measure,
        "refusals": refusals.measure,
        "fleets": fleets.measure,
        "largest-fleet": fleets.measure_the_largest,
        "churn": fleets.measure_churn,
        "views": views.measure,
        "decode": decoding.measure,
        "live": live.measure,
        "ordered": ordered.measure,
    }
    with tempfile.TemporaryDirectory(prefix="sbi-bridge-bench-") as home:
        kafka = ApacheKafka(Path(home, "kafka"), java_options=["-Xmx1g"])
        try:
            await kafka.start()
            for part in arguments.only or _PARTS:
                async with Arena(kafka, Path(home)) as arena:
                    report.table(["Measure", "Target", "Result", ""], await parts[part](arena))
        finally:
            kafka.kill()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", action="append", choices=_PARTS)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=3, help="the length of one run")
    logs.configure("error")
    try:
        uvloop.run(_measure(parser.parse_args()))
    except BridgeError as error:
        sys.exit(str(error))


main()
