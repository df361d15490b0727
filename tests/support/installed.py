"""The commands of the tests' own environment, run as a container would run them."""

import os
import re
import subprocess
import sys
from pathlib import Path

from tests.support import needs

BIN = Path(sys.executable).parent
ENVIRONMENT = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}


def tool(name):
    return needs.program(str(BIN / name))


def launch(world, arguments, **environment):
    log = world.enter_context((world.directory / f"{arguments[0]}.log").open("wb"))
    process = subprocess.Popen(
        [BIN / "sbi-bridge", *arguments], env=ENVIRONMENT | environment, stdout=log, stderr=log
    )
    world.callback(process.wait)
    world.callback(process.kill)
    return process


def localized(text, swaps):
    return re.sub("|".join(map(re.escape, swaps)), lambda match: swaps[match[0]], text)
