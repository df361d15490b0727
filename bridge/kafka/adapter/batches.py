"""Makes fetched record batches readable. aiokafka fails for ever at a header name that is not UTF-8."""

import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from aiokafka.record.default_records import DefaultRecordBatchBuilder, _DefaultRecordBatchPy
from aiokafka.record.memory_records import MemoryRecords

_OFFSET_AND_LENGTH = struct.Struct(">qi")


def readable(fetched: bytes) -> bytes:
    """The same records at the same offsets. A batch that aiokafka cannot read loses its headers."""
    if _reads(fetched):
        return fetched
    return b"".join(batch if _reads(batch) else _rebuilt(batch) for batch in _split(fetched))


def _reads(data: bytes) -> bool:
    try:
        batches = MemoryRecords(data)
        while batches.has_next():
            for _ in batches.next_batch():
                pass
    except Exception:  # it and the codecs raise many kinds
        return False
    return True


def _split(data: bytes) -> Iterator[bytes]:
    start = 0
    while start + _OFFSET_AND_LENGTH.size <= len(data):
        end = start + _OFFSET_AND_LENGTH.size + _OFFSET_AND_LENGTH.unpack_from(data, start)[1]
        if not start < end <= len(data):  # a fetch may end in the middle of a batch
            return
        yield data[start:end]
        start = end


class _AnyText(bytearray):
    """A buffer whose slices decode, whatever they hold."""

    def __getitem__(self, where: Any) -> Any:
        found = super().__getitem__(where)
        return _AnyText(found) if isinstance(where, slice) else found

    def decode(self, encoding: str = "utf-8", errors: str = "replace") -> str:
        return super().decode(encoding, errors)


def _rebuilt(data: bytes) -> bytes:
    """Whatever cannot be read even so becomes one record with no value, so that its offset gets named."""
    batch = _DefaultRecordBatchPy(data)
    builder = DefaultRecordBatchBuilder(
        2, 0, batch.is_transactional, batch.producer_id, batch.producer_epoch, batch.base_sequence, 2**31 - 1
    )
    last = -1
    with suppress(Exception):
        records = iter(batch)
        batch._buffer = _AnyText(batch._buffer)
        while record := next(records, None):
            last = record.offset - batch.base_offset
            builder.append(last, max(record.timestamp, 0), record.key, record.value, [])
        return struct.pack(">q", batch.base_offset) + bytes(builder.build()[8:])
    if last < batch.last_offset_delta:
        builder.append(batch.last_offset_delta, 0, None, None, [])
    return struct.pack(">q", batch.base_offset) + bytes(builder.build()[8:])
