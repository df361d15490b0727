"""The Kafka cluster: how to connect to it, whether it can be reached, and its topics."""

import asyncio
import logging
from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager, suppress
from typing import Any

from aiokafka import AIOKafkaConsumer
from aiokafka import errors as kafka_errors
from aiokafka.admin import AIOKafkaAdminClient, NewTopic

from bridge.avro.catalog import ACKS, STATE
from bridge.config.settings import Kafka
from bridge.errors import BridgeError, Permanent, Transient
from bridge.logs import Health, scrub
from bridge.sbi import tls
from bridge.tasks import Reconnect

FAILURES = (kafka_errors.KafkaError, OSError, TimeoutError)
_PARTING_TIME = 2.0


class _LastComplaint(logging.Handler):
    """aiokafka logs why a connection failed and raises without it."""

    text = ""

    def emit(self, record: logging.LogRecord) -> None:
        if "connect" in str(record.msg).lower() and isinstance(record.args, tuple) and record.args:
            cause = record.args[-1]
            self.text = scrub(str(cause) or type(cause).__name__)


_complaint = _LastComplaint()
logging.getLogger("aiokafka").addHandler(_complaint)


class Cluster:
    def __init__(self, settings: Kafka, quiet: bool = False) -> None:
        """`quiet` is for those who report failures themselves."""
        self.settings = settings
        self.servers = ",".join(map(str, settings.bootstrap_servers))
        self.health = Health("Kafka", quiet=quiet)
        self._upsets = 0
        self._options()  # a bad certificate is an error at start-up

    def name(self, topic: str) -> str:
        return f"{self.settings.topic_prefix}.{topic}"

    def _options(self) -> dict[str, Any]:
        """Made afresh for each client, which is how renewed certificates are picked up."""
        secure, sasl = self.settings.tls, self.settings.sasl
        options: dict[str, Any] = {
            "bootstrap_servers": self.servers,
            "client_id": "sbi-bridge",
            "request_timeout_ms": int(self.settings.timeout * 1000),
            "security_protocol": ("SASL_" if sasl else "") + ("SSL" if secure else "PLAINTEXT"),
            "ssl_context": tls.client_context(secure) if secure else None,
        }
        if sasl:
            options["sasl_mechanism"] = sasl.mechanism
            options["sasl_plain_username"] = sasl.username
            options["sasl_plain_password"] = sasl.password.get_secret_value()
        return options

    def client(self, kind: Any, **options: Any) -> Any:
        return kind(**self._options() | options)

    async def start(self, client: Any) -> None:
        """Connect a client, or raise Transient with the cause."""
        try:
            async with asyncio.timeout(self.settings.timeout):
                await client.start()
        except kafka_errors.KafkaConnectionError:
            raise self._unreachable(_complaint.text or "the connection failed") from None
        except TimeoutError:
            raise self._unreachable(f"no answer in {self.settings.timeout:g} s") from None
        except FAILURES as error:
            raise Transient(f"Kafka at {self.servers} refused: {describe(error)}") from None
        self.health.worked()

    def _unreachable(self, cause: str) -> Transient:
        hint = "; do kafka.tls and kafka.sasl fit this listener?" if "closed" in cause else ""
        error = Transient(f"cannot reach Kafka at {self.servers}: {cause}{hint}")
        self._upsets += self.health.error is None
        self.health.failed(error)
        return error

    async def watch(self) -> None:
        """Notice an outage, or the loss of a topic that we read. Consumers suffer both in silence."""
        while True:
            await asyncio.sleep(2 if self.health.error else 10)
            with suppress(BridgeError):
                async with self.admin() as admin:
                    existing = await admin.list_topics()
                self._upsets += any(self.name(topic) not in existing for topic in (STATE, ACKS))

    async def poll(self, consumer: Any, every: float = 0.5) -> AsyncIterator[list[Any]]:
        """A consumer's records, or an empty list `every` so many seconds.

        It ends after what `watch` notices. The brokers may have moved, and only a new client looks for them.
        """
        upsets = self._upsets
        while upsets == self._upsets or self.health.error:
            fetched = await consumer.getmany(timeout_ms=every * 1000, max_records=500)
            yield [message for messages in fetched.values() for message in messages]
        raise Reconnect("the cluster has changed")

    @asynccontextmanager
    async def running(self, client: Any, stop: Any) -> AsyncIterator[Any]:
        try:
            await self.start(client)
            yield client
        except FAILURES as error:
            raise Transient(f"Kafka at {self.servers} failed: {describe(error)}") from None
        finally:
            # Stopping says goodbye to the brokers, and hangs if they are away. Only then is it cut short.
            stopping = asyncio.ensure_future(stop())
            stopping.add_done_callback(lambda task: task.cancelled() or task.exception())
            if not (await asyncio.wait([stopping], timeout=_PARTING_TIME))[0]:
                stopping.cancel()
                with suppress(*FAILURES):
                    await client._client.close()

    def consumer(self, **options: Any) -> Any:
        """A context manager for a started consumer. Kafka's errors within it become Transient."""
        defaults = {"enable_auto_commit": False, "auto_offset_reset": "earliest"}
        consumer = self.client(AIOKafkaConsumer, **defaults | options)
        return self.running(consumer, consumer.stop)

    def member(self, group: str, **options: Any) -> Any:
        """A consumer in one of the bridge's groups, which notice a dead replica in 10 s."""
        timing = {"session_timeout_ms": 10_000, "heartbeat_interval_ms": 1000, "rebalance_timeout_ms": 15_000}
        return self.consumer(group_id=self.name(group), request_timeout_ms=20_000, **timing | options)

    def admin(self) -> Any:
        admin = self.client(AIOKafkaAdminClient)
        return self.running(admin, admin.close)

    async def ensure(self, topics: Collection[str]) -> dict[str, int | BridgeError]:
        """Create what is missing, if allowed. Gives each topic's partition count, or why it is unusable."""
        async with self.admin() as admin, asyncio.timeout(2 * self.settings.timeout):
            refusals = await self._create(admin, topics) if self.settings.create_topics else {}
            found: dict[str, int | BridgeError] = {}
            for delay in (0.02, 0.05, 0.1, 0.25, 0.5, 1, 0):  # a new topic takes a moment to get leaders
                described = {t["topic"]: t for t in await admin.describe_topics(list(map(self.name, topics)))}
                found = {t: _usable(self.name(t), described[self.name(t)], refusals.get(t)) for t in topics}
                if not any(isinstance(result, Transient) for result in found.values()):
                    break
                await asyncio.sleep(delay)
            return found

    async def partitions(self, topic: str) -> int:
        result = (await self.ensure([topic]))[topic]
        if isinstance(result, BridgeError):
            raise result
        return result

    async def _create(self, admin: Any, topics: Collection[str]) -> dict[str, str]:
        existing = set(await admin.list_topics())
        missing = {self.name(topic): topic for topic in topics if self.name(topic) not in existing}
        cluster = await admin.describe_cluster()
        brokers = [broker["node_id"] for broker in cluster["brokers"]]
        # With no controller, or no CreateTopics, topics can still appear on first use.
        if not missing or cluster["controller_id"] not in brokers:
            return {}
        try:
            answer = await admin.create_topics([self._new_topic(t, len(brokers)) for t in missing.values()])
        except kafka_errors.IncompatibleBrokerVersion:
            return {}
        return {
            missing[name]: scrub(str(message[0])) if any(message) else kafka_errors.for_code(code).__name__
            for name, code, *message in answer.topic_errors
            if code not in (0, kafka_errors.TopicAlreadyExistsError.errno)
        }

    def _new_topic(self, topic: str, brokers: int) -> Any:
        wanted = self.settings.topics
        replication = wanted.replication or min(3, brokers)
        if topic == STATE:
            return NewTopic(self.name(topic), 1, replication, topic_configs={"cleanup.policy": "compact"})
        configs = {"message.timestamp.type": "CreateTime"}
        if wanted.retention:
            configs["retention.ms"] = str(int(wanted.retention * 1000))
        return NewTopic(self.name(topic), wanted.partitions, replication, topic_configs=configs)


def _usable(name: str, described: dict[str, Any], refusal: str | None) -> int | BridgeError:
    code = described["error_code"]
    if code == 0 and described["partitions"]:
        return len(described["partitions"])
    if code == kafka_errors.TopicAuthorizationFailedError.errno:
        return Permanent(f"Kafka forbids the topic {name} to this user")
    if refusal:
        return Permanent(f"Kafka would not create the topic {name}: {refusal}")
    return Transient(f"the topic {name} does not exist; create it, or set kafka.create_topics")


def describe(error: BaseException) -> str:
    return (
        "no answer in time" if isinstance(error, TimeoutError) else scrub(str(error) or type(error).__name__)
    )
