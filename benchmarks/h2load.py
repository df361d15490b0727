"""Drives a server with h2load.

h2load sends one file as every body, and reads it anew each time. So each h2load's file
is overwritten with other subscribers about once a millisecond.
"""

import asyncio
import itertools
import os
import re
import tempfile
import time
from functools import cache
from pathlib import Path
from typing import NamedTuple

from benchmarks.workloads import SENDERS, Workload
from bridge.errors import Permanent


class Outcome(NamedTuple):
    requests: int
    seconds: float
    latencies: list[float]  # in order of size; only of a paced run


@cache
def _bodies(workload: Workload, sender: int) -> list[bytes]:
    return list(itertools.islice(workload.bodies(sender), 2000 if workload.events == 1 else 200))


async def drive(
    url: str, http2: bool, workload: Workload, requests: int, rate: float | None = None
) -> Outcome:
    """Send about this many requests, flat out or at a `rate`. Any answer but 2xx is an error."""
    senders = min(SENDERS, workload.in_flight)
    http2, in_flight = http2 and workload.transport == "best", workload.in_flight // senders
    connections = 1 if http2 else in_flight
    each = max(requests // senders, connections)
    options = [f"-n{each}", f"-c{connections}", f"-m{in_flight}" if http2 else "--h1"]
    options += [f"--rps={rate / senders / connections}"] if rate else []
    options += ["-H", "connection: close"] if "closing" in workload.transport else []
    with tempfile.TemporaryDirectory() as home:
        files = [Path(home, str(sender)) for sender in range(senders)]
        for sender, file in enumerate(files):
            file.write_bytes(_bodies(workload, sender)[0])
        rotating, started = asyncio.create_task(_rotate(files, workload)), time.monotonic()
        try:
            answered = await asyncio.gather(
                *(_h2load(url, file, options, logged=bool(rate)) for file in files)
            )
        finally:
            rotating.cancel()
        seconds = time.monotonic() - started
        lines = [line for log in Path(home).glob("*.log") for line in log.read_text().splitlines()]
    if sum(answered) != each * senders:
        raise Permanent(f"only {sum(answered)} of {each * senders} requests were accepted")
    return Outcome(sum(answered), seconds, sorted(int(line.split()[2]) / 1e6 for line in lines))


async def _h2load(url: str, body: Path, options: list[str], logged: bool) -> int:
    log = [f"--log-file={body}.log"] if logged else []
    command = ["h2load", *options, *log, "-d", str(body), "-H", "content-type: application/json", url]
    process = await asyncio.create_subprocess_exec(*command, stdout=asyncio.subprocess.PIPE)
    found = re.search(rb"status codes: (\d+) 2xx", (await process.communicate())[0])
    return int(found[1]) if found else 0


async def _rotate(files: list[Path], workload: Workload) -> None:
    handles = [os.open(file, os.O_WRONLY) for file in files]
    try:
        for bodies in itertools.cycle(zip(*(_bodies(workload, n) for n in range(len(files))), strict=True)):
            for handle, body in zip(handles, bodies, strict=True):
                os.pwrite(handle, body, 0)
            await asyncio.sleep(0.001 if workload.events == 1 else 0.005)
    finally:
        for handle in handles:
            os.close(handle)
