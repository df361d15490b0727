"""Who we are to the brokers of one topic.

A cluster that is rebuilt gives out the same producer ids again, and would drop our batches as copies of
another writer's. So an id is used only over connections that have shown the topic that it was asked for.
"""

from typing import Any
from weakref import WeakSet

from bridge.kafka.adapter import requests
from bridge.kafka.adapter.topic_ids import TopicId, topic_id
from bridge.kafka.cluster import Cluster
from bridge.kafka.outbox import Numbering


class Identity:
    def __init__(self, cluster: Cluster, topic: str) -> None:
        self._cluster = cluster
        self._name = cluster.name(topic)
        self._topic_id: TopicId | None = None
        self._vouching: WeakSet[Any] = WeakSet()  # connections over which that id was seen
        self._producer: tuple[int, int] | None = None  # for partitions that have no numbering yet
        self._numberings: dict[int, Numbering] = {}  # by partition

    async def numberings(self, connection: Any, partitions: list[int]) -> list[Numbering]:
        """Those under which these partitions may be written over this connection. Raises `FAILURES`."""
        while connection not in self._vouching or not all(map(self._has, partitions)):
            if connection not in self._vouching:
                seen = await topic_id(self._cluster.brokers, connection, self._name)
                if seen is None or seen != self._topic_id:
                    self._producer, self._numberings = None, {}
                    # With no ids, any new connection may be to a new cluster, but the old ones are not.
                    self._topic_id, self._vouching = seen, self._vouching if seen is None else WeakSet()
                self._vouching.add(connection)
            else:
                numberings, producer = self._numberings, await self._new_producer_id()
                if numberings is self._numberings:  # or the topic was found to be another meanwhile
                    self._producer = producer
        return [self._numberings[partition] for partition in partitions]

    def renounce(self, partition: int, only_if_in_doubt: bool = False) -> None:
        """Go on under a new producer id.

        Once a batch may have been written, the broker would drop other records with its numbers as copies.
        """
        numbering = self._numberings.get(partition)
        if numbering and (numbering.in_doubt or not only_if_in_doubt):
            del self._numberings[partition]
            self._producer = None

    def _has(self, partition: int) -> bool:
        if self._producer and partition not in self._numberings:
            self._numberings[partition] = Numbering(self._producer)
        return partition in self._numberings

    async def _new_producer_id(self) -> tuple[int, int]:
        if not self._cluster.settings.idempotent:
            return requests.NO_PRODUCER_ID
        return await requests.new_producer_id(self._cluster.brokers)
