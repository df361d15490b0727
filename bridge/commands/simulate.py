"""`simulate`."""

import asyncio
import json
import signal
import time
from argparse import Namespace
from contextlib import suppress
from pathlib import Path

from bridge.commands.output import counted
from bridge.config.values import Address, address
from bridge.errors import BadConfiguration, Permanent
from bridge.listener.port import bind
from bridge.models.times import to_micros
from bridge.sandbox.core import SimulatedCore
from bridge.sandbox.day import Day

_MORNING = "2026-01-05T07:00:00Z"


async def simulate(arguments: Namespace) -> None:
    if arguments.out:
        _record(arguments)
        return
    if (arguments.seed, arguments.duration, arguments.start) != (None,) * 3:
        raise BadConfiguration("--seed, --duration and --start go with --out")
    try:
        addresses = [address(text) for text in (arguments.smf, arguments.af, arguments.nrf)]
        for text in (arguments.amf, arguments.upf, *[None] * 3 * bool(arguments.smf_set)):
            addresses.append(address(text) if text else _free_above(addresses[2], addresses))
    except ValueError as error:
        raise BadConfiguration(f"--smf, --af, --nrf, --amf and --upf: {error}") from None
    async with SimulatedCore(arguments.ues, addresses, arguments.advertise, arguments.smf_set) as core:
        print(f"SMF {core.smf.root}\nAF  {core.af.root}\nNRF {core.nrf.root}")
        if core.scp:
            print(
                *(f"SMF {member.root}" for member in core.smfs.members[1:]), f"SCP {core.scp.root}", sep="\n"
            )
        print(f"AMF {core.amf.root}\nUPF {core.upf.root}", flush=True)
        playing = asyncio.create_task(core.play(arguments.rate))
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, playing.cancel)
        await asyncio.wait([playing])


def _record(arguments: Namespace) -> None:
    try:
        start = time.time() if arguments.start == "now" else to_micros(arguments.start or _MORNING) / 1e6
    except ValueError as error:
        raise BadConfiguration(f"--start is {error}, nor `now`") from None
    duration = arguments.duration or 3600
    start = round(start - duration * (arguments.start == "now"))
    day, truth = Day(arguments.seed or 0, arguments.ues, start, duration), Path(f"{arguments.out}.truth.json")
    try:
        with arguments.out.open("w", encoding="utf-8") as file:
            file.writelines(f"{entry.line()}\n" for entry in counted(day.entries(), "notifications"))
        truth.write_text(json.dumps(totals := day.truth(), indent=2) + "\n", "utf-8")
    except OSError as error:
        raise Permanent(f"cannot write {error.filename or arguments.out}: {error.strerror}") from None
    count = sum(totals["events"].values())
    print(f"Wrote {count:,} notifications to {arguments.out}, and their true totals to {truth}")


def _free_above(start: Address, taken: list[Address]) -> Address:
    for port in sorted(set(range(start.port, 65536)) - {other.port for other in taken})[:100]:
        with suppress(Permanent), bind(start._replace(port=port), "the simulator"):
            return start._replace(port=port)
    raise ValueError(f"no port above {start} is free")
