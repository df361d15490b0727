"""Asks what the user may do, without doing it."""

from collections.abc import Sequence
from typing import Any

from aiokafka import errors
from aiokafka.protocol.api import Request, RequestStruct, Response
from aiokafka.protocol.group import HeartbeatRequest
from aiokafka.protocol.types import Array, Boolean, Int16, Int32, Schema, String

from bridge.kafka.adapter.brokers import Brokers

_OPERATIONS = {"Read": 3, "Write": 4, "Describe": 8, "DescribeConfigs": 10}  # each one's bit
_NOT_SAID = -(2**31)
_TEXT, _NUMBERS = String("utf-8"), Array(Int32)


class _Answer(Response):  # type: ignore[misc]
    API_KEY, API_VERSION = 3, 8
    _PARTITION = Schema(
        *(("code", Int16), ("index", Int32), ("leader", Int32), ("epoch", Int32)),
        *(("replicas", _NUMBERS), ("in_sync", _NUMBERS), ("offline", _NUMBERS)),
    )
    _TOPIC = Schema(
        *(("code", Int16), ("name", _TEXT), ("internal", Boolean)),
        *(("partitions", Array(_PARTITION)), ("operations", Int32)),
    )
    SCHEMA = Schema(
        ("throttle", Int32),
        ("brokers", Array(("node", Int32), ("host", _TEXT), ("port", Int32), ("rack", _TEXT))),
        *(("cluster", _TEXT), ("controller", Int32), ("topics", Array(_TOPIC)), ("operations", Int32)),
    )


class _Question(RequestStruct):  # type: ignore[misc]
    API_KEY, API_VERSION, RESPONSE_TYPE = 3, 8, _Answer
    SCHEMA = Schema(
        ("topics", Array(_TEXT)), ("create", Boolean), ("cluster_rights", Boolean), ("topic_rights", Boolean)
    )


class _Metadata(Request[_Question]):  # type: ignore[misc]
    """aiokafka stops at version 5. From 8 on, a broker lists the user's rights on each topic."""

    API_KEY = 3

    def __init__(self, topics: Sequence[str]) -> None:
        self._topics = topics

    def build(self, version: Any) -> Any:
        return version(self._topics, False, False, True)


async def on_topics(brokers: Brokers, topics: Sequence[str]) -> dict[str, set[str]]:
    """The rights on each topic, whether or not it exists. One on which the broker is silent is left out."""
    try:
        answer = await brokers.ask(_Metadata(topics))
    except (errors.IncompatibleBrokerVersion, NotImplementedError):
        return {}
    granted: dict[str, set[str]] = {}
    for code, name, _, _, bits in answer.topics:
        if code == errors.TopicAuthorizationFailedError.errno:
            granted[name] = set()
        elif bits not in (0, _NOT_SAID):
            granted[name] = {right for right, bit in _OPERATIONS.items() if bits >> bit & 1}
    return granted


async def may_join(brokers: Brokers, group: str) -> bool:
    """A broker checks the right before it notices that this heartbeat is from no member."""
    answer = await brokers.ask(HeartbeatRequest(group, -1, "sbi-bridge-probe"))
    return bool(answer.error_code != errors.GroupAuthorizationFailedError.errno)
