"""What `run` needs of this machine: its ports, and a place for the spool."""

import os
from collections.abc import Iterator
from contextlib import ExitStack

from bridge.config.settings import Settings
from bridge.diagnosis import public_url
from bridge.diagnosis.findings import Finding, failure
from bridge.errors import Permanent
from bridge.listener.port import bind


async def bridge_is_running(settings: Settings) -> bool:
    sbi = settings.sbi
    return await public_url.obstacle(sbi, f"http{'s' if sbi.tls else ''}://{sbi.listen.from_here()}") is None


def other_ports(settings: Settings) -> Iterator[Finding]:
    """Try the admin and schema ports. The caller holds `sbi.listen`, so that a clash with it shows too."""
    with ExitStack() as held:
        for setting, address in settings.other_ports.items():
            try:
                held.enter_context(bind(address, setting))
            except Permanent as error:
                yield failure(error)


def spool(settings: Settings) -> Iterator[Finding]:
    directory = settings.spool.dir.absolute()
    nearest = next(path for path in (directory, *directory.parents) if os.path.exists(path))
    if settings.spool.enabled and not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
        yield Finding(
            "FAIL", f"cannot write in {nearest}", "set spool.dir to a directory that this user owns"
        )
