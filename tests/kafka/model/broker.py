"""One broker that speaks enough of Kafka's protocol for a writer, over connections in memory."""

import asyncio
import io
import struct
import time
from collections import deque

from aiokafka.protocol import admin, metadata, produce, transaction
from aiokafka.record.memory_records import MemoryRecords

from tests.kafka.model.rules import Partition

PRODUCE, METADATA, VERSIONS, INIT_PRODUCER_ID = 0, 3, 18, 22
PARTITIONS = 2
NOT_LEADER, TOO_LARGE, AFTER_APPEND = 6, 10, 20


class Broker:
    def __init__(self, trace):
        self.trace, self.builds, self.links = trace, 0, set()
        self.faults = deque()  # what happens to each of the next writes
        self.largest_request = self.largest_batch = 10**7
        self.impatient = False  # whether a request came while its connection was throttled
        self.rebuild()

    def rebuild(self):
        self.builds += 1
        self.partitions, self._next_id = [Partition() for _ in range(PARTITIONS)], 0
        for link in list(self.links):
            link.close()

    async def create_connection(self, factory, *where, **options):
        await asyncio.sleep(0.001)
        link = Link(self, factory())
        return link, link.protocol

    def answer(self, link, request):
        key, version, correlation, length = struct.unpack_from(">hhih", request)
        body, head = io.BytesIO(request[10 + length :]), struct.pack(">i", correlation)
        if key == VERSIONS:
            known = [(PRODUCE, 3, 7), (METADATA, 0, 10), (VERSIONS, 0, 0), (INIT_PRODUCER_ID, 0, 0)]
            return head + admin.ApiVersionResponse_v0(0, known).encode()
        if key == INIT_PRODUCER_ID:
            self._next_id += 1
            return head + transaction.InitProducerIdResponse_v0(0, 0, self._next_id - 1, 0).encode()
        if key == METADATA and version == 10:
            # No throttle, brokers or cluster id, and then one topic with its id and no partitions.
            topic = struct.pack(">hB2qBBiB", 0, 1, 1, self.builds, 0, 1, 0, 0)
            return head + b"\0" + struct.pack(">iBBiB", 0, 1, 0, 0, 2) + topic + struct.pack(">iB", 0, 0)
        if key == METADATA:
            partitions = [(0, number, 0, [0], [0], []) for number in range(PARTITIONS)]
            topics = [
                (0, name, False, partitions) for name in metadata.MetadataRequest_v5.decode(body).topics
            ]
            return (
                head + metadata.MetadataResponse_v5(0, [(0, "kafka", 9092, None)], "one", 0, topics).encode()
            )
        answer = self._write(link, produce.ProduceRequest_v7.decode(body), len(request))
        return answer and head + answer.encode()

    def _write(self, link, request, size):
        fault = (
            "lost request" if size > self.largest_request else self.faults.popleft() if self.faults else None
        )
        self.impatient |= time.monotonic() < link.throttled_until
        ((topic, batches),) = request.topics
        if fault == "lost request":
            self.trace(f"{size} bytes are lost")
            return link.close()
        answers = [(number, *self._append(number, data, fault), -1, 0) for number, data in batches]
        if fault in ("lost answer", "no answer"):
            return link.close() if fault == "lost answer" else None
        link.throttled_until = time.monotonic() + 30 * (fault == "throttled")
        return produce.ProduceResponse_v7([(topic, answers)], 30_000 * (fault == "throttled"))

    def _append(self, number, data, fault):
        producer, epoch, first = struct.unpack_from(">qhi", data, 43)
        values = [record.value for record in MemoryRecords(data).next_batch()]
        if fault == "not the leader" or len(data) > self.largest_batch:
            code, offset = NOT_LEADER if fault == "not the leader" else TOO_LARGE, -1
        else:
            code, offset = self.partitions[number].append(producer, epoch, first, values)
        self.trace(
            f"partition {number}, producer {producer}: {len(values)} from {first}, {code}, {fault or ''}"
        )
        return (AFTER_APPEND, -1) if fault == "too few replicas" and not code else (code, offset)


class Link(asyncio.Transport):
    def __init__(self, broker, protocol):
        super().__init__()
        self.broker, self.protocol, self.throttled_until = broker, protocol, 0
        broker.links.add(self)
        protocol.connection_made(self)

    def write(self, data):
        asyncio.get_running_loop().call_later(0.001, self._serve, data[4:])

    def _serve(self, request):
        if not self.is_closing() and (answer := self.broker.answer(self, request)):
            self.protocol.data_received(len(answer).to_bytes(4) + answer)

    def is_closing(self):
        return self not in self.broker.links

    def close(self):
        if not self.is_closing():
            self.broker.links.remove(self)
            asyncio.get_running_loop().call_soon(self.protocol.connection_lost, None)

    abort = close
