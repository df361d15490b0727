"""The `feed` topic: when each subscription's coverage changed, which tells a gap from a quiet network."""

import time
import uuid
from collections.abc import Awaitable, Callable

from bridge.avro import catalog
from bridge.avro.catalog import FEED, Record
from bridge.events.source import Slot
from bridge.kafka.publisher import Publisher
from bridge.subscriptions.planning.evidence import Evidence
from bridge.subscriptions.planning.state import Cause, Entry, Phase

_NAMESPACE = uuid.UUID("6f1d3c52-7b0e-4a59-9d41-2c8e5a7f30b6")
_RESTARTED: dict[str, bool] = {Cause.RESTARTED: True, Cause.EXPIRED: False, Cause.TERMINATED: False}


def changes(before: Entry | None, after: Entry) -> list[tuple[str, str, Entry]]:
    """Each change and its reason, with the entry of the subscription that it is about."""
    active = after.phase is Phase.ACTIVE
    if before is None or before.phase is not Phase.ACTIVE:
        return [("STARTED", Cause.SUBSCRIBED, after)] if active else []
    if not active:
        return [("LOST" if after.phase is Phase.PENDING else "ENDED", after.cause or Cause.REMOVED, before)]
    if before.site != after.site:
        return [("ENDED", Cause.RECONFIGURED, before), ("STARTED", Cause.RECONFIGURED, after)]
    if before.generation != after.generation and after.cause in (Cause.SILENT, Cause.TERMINATED):
        return [("LOST", after.cause, before), ("STARTED", Cause.SUBSCRIBED, after)]
    return [("STARTED", Cause.RECONFIGURED, after)] if before.digest != after.digest else []


class Feed:
    def __init__(self, publish: Callable[[list[Record]], Awaitable[object]]) -> None:
        self._publish = publish

    async def announce(self, before: Entry | None, after: Entry, evidence: Evidence) -> None:
        """Publish a change that is about to be saved.

        If the leader dies between the two, the next one publishes the record again, with the same eventId.
        """
        found = changes(before, after)
        if Slot.parse(after.slot).member:  # a record names no UE, so it tells only what holds for them all
            found = [change for change in found if change[1] == Cause.RESTARTED]
        if records := [_record(evidence, *change) for change in found]:
            await self._publish(records)


def feed_of(publisher: Publisher) -> Feed | None:
    return Feed(publisher.publish) if FEED in publisher.cluster.settings.derived_topics else None


def _record(evidence: Evidence, change: str, reason: str, entry: Entry) -> Record:
    micros, deliveries = time.time_ns() // 1000, evidence.of(entry.slot)
    proofs = (entry.confirmed_at, entry.renewed_at, evidence.read_at.get(entry.slot, 0))
    confirmed = max(*proofs, deliveries.at if deliveries.generation == entry.generation else 0)
    row = {
        "eventId": str(
            uuid.uuid5(_NAMESPACE, f"{entry.slot} {entry.generation} {entry.confirmed_at} {change}")
        ),
        "receivedAt": micros,
        "producer": entry.producer,
        "producerInstance": entry.instance,
        "subscription": entry.subscription,
        "change": change,
        "reason": str(reason),
        "lastConfirmedAt": round(confirmed * 1e6),
        "producerRestarted": _RESTARTED.get(reason) if change == "LOST" else None,
    }
    return Record(FEED, entry.subscription.encode(), catalog.for_topic(FEED).encode(row), micros // 1000)
