"""From a body to durable records or a durable dead letter, counted."""

import asyncio
import gc
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from dataclasses import dataclass
from itertools import groupby
from operator import attrgetter, itemgetter

import tenacity

from bridge import metrics
from bridge.avro.catalog import USAGE, Record
from bridge.capture import Capture
from bridge.config.settings import Settings
from bridge.errors import Problem, Transient
from bridge.events import dead_letters, dialects, headers
from bridge.events.bodies import Body, TooLarge
from bridge.events.books import Books
from bridge.events.decoder import Decoded, Decoder
from bridge.events.jsontext import without_indexes
from bridge.events.pseudonyms import Pseudonyms
from bridge.events.source import Receipt, Source
from bridge.events.tokens import Tokens
from bridge.health import incident
from bridge.kafka.publisher import Publisher
from bridge.sbi.binding import routing_binding
from bridge.tasks import backoff

_PERSISTENCE = 30.0
_JSON = {b"content-type": b"application/json"}
_ORIGIN, _TOPIC = attrgetter("source", "minute"), itemgetter(0)


@dataclass(slots=True)
class Prepared:
    """All that is to be published of one notification. It has either `decoded` or `error`."""

    records: list[Record]
    size: int  # that the records take in memory
    decoded: Decoded | None = None
    error: Exception | None = None


def pseudonyms_of(settings: Settings) -> Pseudonyms | None:
    hiding = settings.pseudonyms
    return Pseudonyms(hiding.secret.get_secret_value(), hiding.keep_addresses) if hiding else None


def decoder_of(settings: Settings, tokens: Tokens) -> Decoder:
    return Decoder(tokens, settings.acks.ttl, USAGE in settings.kafka.derived_topics, pseudonyms_of(settings))


class Pipeline:
    """A notification is *prepared*, then *published* with any others, and *counted* once that is durable."""

    def __init__(
        self,
        settings: Settings,
        tokens: Tokens,
        publisher: Publisher,
        note: Callable[[Source, int, tuple[str, ...]], None],
        books: Books,
    ) -> None:
        """`note` is given each source, its number of events, and their signals."""
        self.likely_dialects: dict[str, str] = {}  # the dialect that each producer's events resemble
        self._note = note
        self.books = books
        self.capture = Capture(publisher)
        self._decoder = decoder_of(settings, tokens)
        self._copy_headers, self._anonymous = settings.kafka.copy_headers, settings.pseudonyms is not None
        self._publisher = publisher
        self._thread, self._one_large = ThreadPoolExecutor(1, "decode"), asyncio.Lock()

    def prepare(self, body: Body, source: Source) -> Prepared:
        receipt = self._receipt(body, source)
        return self._with_letters(self._decode(body, source, receipt), body, source, receipt)

    @asynccontextmanager
    async def preparing_large(self, body: Body, source: Source) -> AsyncIterator[Prepared]:
        """Like `prepare`, but on a thread, so that it stalls no other request.

        The next large body waits until this block ends.
        """

        def decode() -> Decoded | Exception:
            gc.disable()  # it would go over millions of new objects again and again, stalling every thread
            try:
                return self._decode(body, source, receipt)
            finally:
                gc.enable()

        receipt = self._receipt(body, source)
        async with self._one_large:
            outcome = await asyncio.get_running_loop().run_in_executor(self._thread, decode)
            yield self._with_letters(outcome, body, source, receipt)

    def _receipt(self, body: Body, source: Source) -> Receipt:
        receipt = Receipt.now()
        if source.subscription in self.capture.subscriptions:
            self.capture.offer(body, source, receipt)
        if binding := body.headers.get(b"3gpp-sbi-binding"):
            receipt.binding = routing_binding(binding.decode("latin-1"))
        if self._copy_headers:
            receipt.headers, too_large = headers.copied(body.headers, self._copy_headers, self._anonymous)
            if too_large:
                why = f"some were left out, as a record takes only {headers.MOST_BYTES} bytes of them"
                incident("kafka.copy_headers", why, warning=True, shown_for=600)
        return receipt

    def _decode(self, body: Body, source: Source, receipt: Receipt) -> Decoded | Exception:
        """A notification's records, or its error.

        That is returned and not raised, since it concerns no other.
        """
        try:
            return self._decoder.decode(body.plain(), source, receipt)
        except Problem as problem:
            problem.__context__ = None
            return problem.with_traceback(None)  # its frames would keep the parsed body in memory
        except Exception as error:
            return error

    def _with_letters(
        self, outcome: Decoded | Exception, body: Body, source: Source, receipt: Receipt
    ) -> Prepared:
        if isinstance(outcome, Decoded):
            prepared = Prepared(outcome.records + outcome.derived, outcome.size, outcome)
            if not outcome.unusable:
                return prepared
            letter = dead_letters.for_events(outcome.unusable, body.received, body.encoding, source, receipt)
        else:
            prepared = Prepared([], 0, error=outcome)
            if not isinstance(outcome, Problem) or isinstance(outcome, TooLarge):
                return prepared
            letter = dead_letters.for_refusal(outcome, body.received, body.encoding, source, receipt)
        for record in self._publisher.dead_letter_records(letter):
            prepared.records.append(record._replace(headers=receipt.headers))
        prepared.size += len(body.received)
        return prepared

    def publish(self, batch: Iterable[Prepared]) -> dict[str, asyncio.Future[None]]:
        """Queue the records of these notifications. Gives a future for each topic."""
        return self._publisher.publish_by_topic([record for prepared in batch for record in prepared.records])

    async def accept_reports(self, reports: bytes, source: Source) -> None:
        """Publish the reports in a producer's answer. Raises Problem once their dead letter is durable, or
        Transient.

        Nobody will send them again, so it tries for a while, each time with the same records and eventIds.
        """
        body, retry = Body(reports, _JSON, len(reports)), tenacity.retry_if_exception_type(Transient)
        if body.is_small():
            prepared = self.prepare(body, source)
        else:
            async with self.preparing_large(body, source) as prepared:
                pass
        stop = tenacity.stop_after_delay(_PERSISTENCE)
        async for attempt in tenacity.AsyncRetrying(
            retry=retry, wait=backoff(0.2, 2), stop=stop, reraise=True
        ):
            with attempt:
                await self._publisher.publish(prepared.records)
        if prepared.error:
            raise prepared.error
        self.count(filter(None, [prepared.decoded]))

    def count(self, batch: Iterable[Decoded]) -> None:
        deviations = metrics.DEVIATIONS.counts
        for (source, minute), alike in groupby(batch, _ORIGIN):
            records: list[Record] = []
            signals: tuple[str, ...] = ()
            for decoded in alike:
                records += _own_records(decoded) if decoded.for_others else decoded.records + decoded.derived
                signals += decoded.signals
                if decoded.ack_tokens:
                    metrics.ACK_TOKENS.add(source.producer, count=decoded.ack_tokens)
                if decoded.unusable:
                    self.books.lose(source, time.time() - minute * 60)
                for other, theirs in decoded.for_others:
                    self._accepted(other, minute, theirs, ())
                for pointer in decoded.deviations:
                    deviations[source.producer, without_indexes(pointer)] += 1
            if decoded.sample and (dialect := dialects.recognise(source.service, decoded.sample)):
                self.likely_dialects[source.producer] = dialect
            self._accepted(source, minute, records, signals)

    def _accepted(self, source: Source, minute: int, records: list[Record], signals: tuple[str, ...]) -> None:
        by_topic = Counter(map(_TOPIC, records))
        self.books.accept(source, minute, by_topic)
        events = len(records) - by_topic.pop(USAGE, 0)
        for topic, count in by_topic.items():
            metrics.EVENTS.counts[source.producer, topic] += count
        metrics.ACCEPTED.add(source.subscription, count=events)
        self._note(source, events, signals)


def _own_records(decoded: Decoded) -> list[Record]:
    theirs = {record for _, records in decoded.for_others for record in records}
    return [record for record in decoded.records + decoded.derived if record not in theirs]
