"""From a body to durable records or a durable dead letter, counted."""

import asyncio
import gc
import re
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache

from bridge import metrics
from bridge.errors import Problem
from bridge.events import dead_letters
from bridge.events.decoder import Decoded, Decoder
from bridge.events.source import Receipt, Source
from bridge.kafka.publisher import Publisher

# A larger body is decoded on a thread, one at a time, so that it neither stalls the others nor multiplies.
_INLINE_BYTES = 100_000
_INDEX = re.compile(r"/[0-9]+(?=/|$)")


class Ingest:
    def __init__(
        self, decoder: Decoder, publisher: Publisher, note: Callable[[Source, int, float], None]
    ) -> None:
        """`note` is told where events came from, how many, and when."""
        self._note = note
        self._decoder = decoder
        self._publisher = publisher
        self._thread = ThreadPoolExecutor(1, "decode")

    async def accept(self, body: bytes, source: Source, received: bytes, encoding: str | None) -> None:
        """Publish a notification. Raises Problem once its dead letter is durable, or Transient.

        `received` is the body as it came, in its `encoding`.
        """
        receipt = Receipt.now()
        try:
            if len(body) <= _INLINE_BYTES:
                decoded = self._decoder.decode(body, source, receipt)
            else:
                decoded = await self._decode_large(body, source, receipt)
        except Problem as problem:
            await self.refuse(problem, source, received, encoding)
            raise
        records = decoded.records
        if decoded.unusable:
            letter = dead_letters.for_events(decoded.unusable, received, encoding, source, receipt)
            records = records + self._publisher.letter(letter)
        await self._publisher.publish(records)
        self._note(source, len(decoded.records), receipt.micros / 1e6)
        _count(decoded, source.producer)

    async def _decode_large(self, body: bytes, source: Source, receipt: Receipt) -> Decoded:
        def decode() -> Decoded:
            gc.disable()  # it would go over millions of new objects again and again, stalling every thread
            try:
                return self._decoder.decode(body, source, receipt)
            except Problem as problem:
                problem.__context__ = None
                raise problem.with_traceback(None) from None  # whose frames hold all that was parsed
            finally:
                gc.enable()

        return await asyncio.get_running_loop().run_in_executor(self._thread, decode)

    async def refuse(self, problem: Problem, source: Source, received: bytes, encoding: str | None) -> None:
        letter = dead_letters.for_refusal(problem, received, encoding, source, Receipt.now())
        await self._publisher.publish(self._publisher.letter(letter))


def _count(decoded: Decoded, producer: str) -> None:
    events, deviations = metrics.EVENTS.counts, metrics.DEVIATIONS.counts
    for record in decoded.records:
        events[producer, record[0]] += 1
    for pointer in decoded.deviations:
        deviations[producer, _without_indexes(pointer)] += 1


@lru_cache(4096)
def _without_indexes(pointer: str) -> str:
    """What is left is a path through a schema, and there are only so many of those."""
    return _INDEX.sub("", pointer)
