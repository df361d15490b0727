"""A Kafka on this machine: Apache Kafka where Java can run it, or else librdkafka's built-in cluster."""

import asyncio
import base64
import os
import shutil
import signal
import subprocess
from collections.abc import AsyncIterator, Callable, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path

from bridge.errors import BridgeError, Permanent
from bridge.sandbox import maven
from bridge.sandbox.waiting import free_port, until

VERSION = "4.1.1"
ARTIFACTS = (f"org.apache.kafka:kafka_2.13:{VERSION}", "org.slf4j:slf4j-simple:1.7.36")
QUICK_START = ("-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-Xmx768m")

_QUICK: dict[str, object] = {
    "auto.create.topics.enable": "false",
    "group.initial.rebalance.delay.ms": 0,
    "offsets.topic.num.partitions": 3,
}


class ApacheKafka:
    """Brokers in KRaft mode, on loopback by default. Each is also a controller."""

    description = f"Apache Kafka {VERSION}"

    def __init__(
        self,
        directory: Path,
        brokers: int = 1,
        *,
        properties: Mapping[str, object] | None = None,
        listeners: Mapping[str, int] | None = None,
        format_options: Sequence[str] = (),
        java_options: Sequence[str] = QUICK_START,
        proxied_protocol: str = "PLAINTEXT",
        plain: bool = False,
        host: str = "127.0.0.1",
    ) -> None:
        """`listeners` gives one broker more ports, by security protocol.

        A `plain` cluster has Kafka's own defaults, wherever its number of brokers allows. Clients reach
        it at `host`.
        """
        self._host = host
        self.ports = [free_port() for _ in range(brokers)]
        # Each broker has one more listener, for a proxy to stand before: the port it advertises, and its own.
        self.proxy_ports = [(free_port(), free_port()) for _ in range(brokers)]
        self._proxied_protocol = proxied_protocol
        self.listeners = dict(listeners or {})
        self.processes: dict[int, subprocess.Popen[bytes]] = {}
        self._controllers = [free_port() for _ in range(brokers)]
        self._directory = directory
        self._properties = ({} if plain else _QUICK) | dict(properties or {})
        self._format_options = format_options
        self._java_options = java_options
        self._cluster_id = base64.b64encode(os.urandom(16), b"AB").decode().rstrip("=")

    @property
    def servers(self) -> str:
        return ",".join(f"{self._host}:{port}" for port in self.ports)

    @property
    def proxied_servers(self) -> str:
        return ",".join(f"127.0.0.1:{port}" for port, _ in self.proxy_ports)

    async def start(self) -> None:
        """Start the brokers that are not running. They keep their data across restarts."""
        if not shutil.which("java"):
            raise Permanent("java is not installed")
        java = ["java", *self._java_options, "-cp", await maven.class_path(*ARTIFACTS)]
        chosen = [n for n in range(len(self.ports)) if n not in self.processes]
        await asyncio.gather(*(self._start(broker, java) for broker in chosen))

    async def _start(self, broker: int, java: list[str]) -> None:
        home = self._directory / str(broker)
        home.mkdir(parents=True, exist_ok=True)
        file, log = home / "server.properties", home / "server.log"
        file.write_text("".join(f"{key}={value}\n" for key, value in self._settings(broker, home).items()))

        def launch(*command: str) -> subprocess.Popen[bytes]:
            with log.open("wb") as output:
                self.processes[broker] = subprocess.Popen(
                    [*java, *command], stdin=subprocess.DEVNULL, stdout=output, stderr=output, process_group=0
                )
            return self.processes[broker]

        if not (home / "data").exists():
            formatting = launch(
                "kafka.tools.StorageTool",
                "format",
                "-t",
                self._cluster_id,
                "-c",
                str(file),
                *self._format_options,
            )
            await until(lambda: formatting.poll() is not None, "Kafka's storage to be formatted", 120)
            if formatting.returncode:
                raise Permanent(
                    f"Kafka {VERSION} needs Java 17 or later, and did not start: {log.read_text()[-300:]}"
                )
        server = launch("kafka.Kafka", str(file))
        await until(
            lambda: server.poll() is not None or b"Kafka Server started" in log.read_bytes(),
            "Kafka to start",
            120,
        )
        if server.returncode is not None:
            errors = [line for line in log.read_text().splitlines() if "Exception" in line or "ERROR" in line]
            raise Permanent(f"Kafka did not start: {' '.join(errors)[:1000]}")

    def _settings(self, broker: int, home: Path) -> dict[str, object]:
        ports, copies = {"PLAINTEXT": self.ports[broker], **self.listeners}, len(self.ports)
        advertised = ",".join(f"{protocol}://{self._host}:{port}" for protocol, port in ports.items())
        front, back = (f"PROXIED://127.0.0.1:{port}" for port in self.proxy_ports[broker])
        return {
            "node.id": broker,
            "process.roles": "broker,controller",
            "controller.quorum.voters": ",".join(
                f"{n}@127.0.0.1:{p}" for n, p in enumerate(self._controllers)
            ),
            "controller.listener.names": "CONTROLLER",
            "listeners": f"{advertised},{back},CONTROLLER://127.0.0.1:{self._controllers[broker]}",
            "advertised.listeners": f"{advertised},{front}",
            "listener.security.protocol.map": ",".join(
                [*(f"{p}:{p}" for p in ports), f"PROXIED:{self._proxied_protocol}", "CONTROLLER:PLAINTEXT"]
            ),
            "log.dirs": home / "data",
            "log.cleaner.dedupe.buffer.size": 4_000_000,
            "offsets.topic.replication.factor": copies,
            "transaction.state.log.replication.factor": copies,
            "transaction.state.log.min.isr": min(2, copies),
        } | self._properties

    def wipe(self) -> None:
        """Stop the brokers and empty their storage. They start again as a new cluster under the same id."""
        self.kill()
        for broker in range(len(self.ports)):
            shutil.rmtree(self._directory / str(broker) / "data")

    def kill(self, *brokers: int) -> None:
        for broker in brokers or list(self.processes):
            process = self.processes.pop(broker)
            process.kill()
            process.wait()

    @contextmanager
    def frozen(self, *brokers: int) -> Iterator[None]:
        processes = [self.processes[broker] for broker in brokers or self.processes]
        for process in processes:
            process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            for process in processes:
                process.send_signal(signal.SIGCONT)


class BuiltInKafka:
    description = "librdkafka's built-in cluster (in memory, and not Apache Kafka)"

    def __init__(self) -> None:
        try:
            from confluent_kafka import Producer
        except ImportError:
            raise Permanent(
                "a local Kafka needs java and mvn, or the `demo` extra; or pass --kafka HOST:PORT"
            ) from None
        self._owner = Producer({"test.mock.num.brokers": 1, "log_level": 0})
        (broker,) = self._owner.list_topics(timeout=10).brokers.values()
        self.servers = f"{broker.host}:{broker.port}"

    def kill(self) -> None:
        del self._owner


@asynccontextmanager
async def local_kafka(
    directory: Path, say: Callable[[str], None]
) -> AsyncIterator[ApacheKafka | BuiltInKafka]:
    """SBI_BRIDGE_KAFKA=apache or =built-in leaves no choice."""
    choice = os.environ.get("SBI_BRIDGE_KAFKA")
    kafka: ApacheKafka | BuiltInKafka = BuiltInKafka() if choice == "built-in" else ApacheKafka(directory)
    try:
        if isinstance(kafka, ApacheKafka):
            fetching = (
                shutil.which("java") and shutil.which("mvn") and not maven.cached_class_path(*ARTIFACTS)
            )
            say(
                f"Starting {kafka.description}"
                + (", after fetching it with Maven (once)" if fetching else "")
                + "..."
            )
            try:
                await kafka.start()
            except BridgeError as error:
                if choice == "apache":
                    raise
                say(f"It cannot run here: {error}")
                kafka.kill()
                kafka = BuiltInKafka()
        yield kafka
    finally:
        kafka.kill()
