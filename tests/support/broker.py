"""One Apache Kafka for all of xdist's workers. Their controller starts it, while they collect the tests."""

import asyncio
import os
import shutil
import tempfile
import threading
from pathlib import Path

import pytest

from bridge.errors import BridgeError
from bridge.sandbox.kafka import ApacheKafka, local_kafka
from bridge.sandbox.waiting import free_port, until

_SHARED = pytest.StashKey()


class _Shared(ApacheKafka):
    """It has a listener for each worker's proxy, since a proxy must stand at the port that is advertised."""

    def __init__(self, workers):
        self.home = Path(tempfile.mkdtemp(prefix="sbi-bridge-tests-"))
        super().__init__(self.home)
        self.for_workers = [(free_port(), free_port()) for _ in range(workers)]
        self.starting = threading.Thread(target=self._start_and_say_so)
        self.starting.start()

    def _settings(self, broker, home):
        settings = super()._settings(broker, home)
        for n, (front, back) in enumerate(self.for_workers):
            settings["listeners"] += f",WORKER{n}://127.0.0.1:{back}"
            settings["advertised.listeners"] += f",WORKER{n}://127.0.0.1:{front}"
            settings["listener.security.protocol.map"] += f",WORKER{n}:PLAINTEXT"
        return settings

    def _start_and_say_so(self):
        outcome = "failed"
        try:
            asyncio.run(self.start())
            outcome = "started"
        except BridgeError:
            pass  # each worker then meets the same error, or falls back
        finally:
            (self.home / outcome).touch()


def pytest_configure_node(node):
    config = node.config
    if os.environ.get("SBI_BRIDGE_KAFKA") == "built-in" or config.option.markexpr == "quick":
        return
    if _SHARED not in config.stash:
        config.stash[_SHARED] = _Shared(node.workerinput["workercount"])
    shared = config.stash[_SHARED]
    ports = shared.for_workers[int(node.workerinput["workerid"].removeprefix("gw")) % len(shared.for_workers)]
    node.workerinput["kafka"] = str(shared.home), shared.ports, ports


def pytest_unconfigure(config):
    if shared := config.stash.get(_SHARED, None):
        shared.starting.join()
        shared.kill()
        shutil.rmtree(shared.home)


@pytest.fixture(scope="session")
async def kafka(request, tmp_path_factory):
    if given := getattr(request.config, "workerinput", {}).get("kafka"):
        home, ports, proxy_ports = Path(given[0]), *given[1:]
        await until(lambda: (home / "started").exists() or (home / "failed").exists(), "Kafka", 900)
        if (home / "started").exists():
            shared = ApacheKafka(home)  # only for its addresses
            shared.ports, shared.proxy_ports = ports, [proxy_ports]
            yield shared
            return
    async with local_kafka(tmp_path_factory.mktemp("kafka"), print) as running:
        yield running
