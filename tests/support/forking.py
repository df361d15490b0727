"""Starts `sbi-bridge` by forking a process that has done its imports, which are most of a test's CPU time.

Each is still a process of its own that runs `cli.main`. The tests of the demo, the chart, the release
and the walk-throughs start the command in the usual way.
"""

import multiprocessing
import os
import pkgutil
import sys

from bridge import commands
from bridge.commands import cli
from bridge.sandbox.process import COMMAND, BridgeProcess

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    [
        *(f"bridge.commands.{module.name}" for module in pkgutil.iter_modules(commands.__path__)),
        *("uvloop", "tests.support.warm", __name__),
    ]
)


def _main(arguments, out, err, directory, environment):
    for descriptor, path in ((1, out), (2, err)):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND), descriptor)
    os.chdir(directory)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv = ["sbi-bridge", *arguments]
    cli.main()


class Forked:
    """As much of `subprocess.Popen` as the tests use."""

    def __init__(self, arguments, out, err, directory=None):
        where = (str(out), str(err), str(directory or os.getcwd()))
        process = _CONTEXT.Process(target=_main, args=(list(map(str, arguments)), *where, dict(os.environ)))
        process.start()
        self._process, self.pid, self.terminate, self.kill = (
            process,
            process.pid,
            process.terminate,
            process.kill,
        )

    @property
    def returncode(self):
        return self._process.exitcode

    def poll(self):
        return self.returncode

    def wait(self):
        self._process.join()

    def send_signal(self, number):
        os.kill(self.pid, number)


class ForkedBridge(BridgeProcess):
    def launch(self, *arguments):
        return (
            Forked(arguments, self.log, self.log) if self.command == COMMAND else super().launch(*arguments)
        )
