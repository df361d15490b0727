"""`unsubscribe`. Replicas that are still running leave the subscriptions removed."""

import asyncio
import time
from argparse import Namespace

from bridge.avro.catalog import STATE
from bridge.config.loader import load
from bridge.errors import BridgeError, Permanent, Transient
from bridge.events.source import Slot
from bridge.events.tokens import Tokens
from bridge.kafka import topics
from bridge.kafka.cluster import Cluster
from bridge.kafka.publisher import Publisher
from bridge.sbi.core import Core
from bridge.subscriptions.actions.delete import delete
from bridge.subscriptions.actions.job import Context
from bridge.subscriptions.feed import feed_of
from bridge.subscriptions.planning import transitions
from bridge.subscriptions.planning.state import UNSUBSCRIBED, Cause, Entry, Phase
from bridge.subscriptions.store import Store
from bridge.tasks import Tasks

_AT_ONCE = 32
_NOTICE_TIME = 1.0  # for running replicas to stop their heartbeats, which would register again
_OURS_FOR = 60.0  # a running leader takes over the deletions that are left after this long


async def unsubscribe(arguments: Namespace) -> int:
    settings = load(arguments.config).settings
    cluster, core, tokens = Cluster(settings.kafka, quiet=True), Core(settings), Tokens(settings.secrets)
    publisher, tasks, gate = Publisher(cluster, spool=None), Tasks(), asyncio.Semaphore(_AT_ONCE)
    store = Store(cluster, publisher.writer, feed_of(publisher))

    context = Context(core, tokens, store, None, lambda: True)

    async def remove(slot: str) -> list[BridgeError]:
        async with gate:
            return await _remove(store.entries[slot], store, context)

    async with cluster, publisher:
        await topics.require(cluster, STATE)
        try:
            tasks.start(store.follow())
            await asyncio.wait_for(store.loaded.wait(), 60)
            await store.save_notice(UNSUBSCRIBED)
            slots = [slot for slot, entry in store.entries.items() if _exists(entry)]
            failures = await asyncio.gather(*map(remove, slots))
        except TimeoutError:
            raise Transient(
                f"cannot read the state topic: {store.health.error or cluster.health.error}"
            ) from None
        finally:
            await tasks.finish()
    of_fleets = [
        errors[0] for slot, errors in zip(slots, failures, strict=True) if errors and Slot.parse(slot).member
    ]
    if of_fleets:
        print(f"{len(of_fleets)} UEs of fleets: refused from now on, but not deleted: {of_fleets[0]}")
    print(f"Removed {failures.count([])} of {len(failures)} subscriptions.")
    if core.nrf and core.nrf.options.registers:
        await asyncio.sleep(_NOTICE_TIME)
        await core.nrf.deregister()
    counted = Transient if arguments.where_possible else BridgeError
    return int(any(isinstance(error, counted) for errors in failures for error in errors))


def _exists(entry: Entry) -> bool:
    return bool(entry.leftovers) or entry.phase not in (Phase.DELETED, Phase.IMPLICIT)


async def _remove(entry: Entry, store: Store, context: Context) -> list[BridgeError]:
    now, remaining = time.time(), []
    failures: list[BridgeError] = []
    if entry.phase is Phase.ACTIVE and entry.resource is None:
        failures.append(Permanent("its producer gave no URL to delete it by"))
    if entry.phase is not Phase.IMPLICIT:
        entry = await store.save(
            transitions.retired(entry, 0, now + _OURS_FOR).but(withdrawn_at=now, cause=Cause.REMOVED),
            overrule=True,
        )
    for leftover in entry.leftovers:
        try:
            await delete(leftover, context.core, context.tokens, context.request)
        except BridgeError as error:
            failures.append(error)
            remaining += [leftover] if isinstance(error, Transient) else []
    await store.save(entry.but(leftovers=tuple(remaining)), overrule=True)
    if not Slot.parse(entry.slot).member:
        outcome = f"refused from now on, but not deleted: {failures[0]}" if failures else "removed"
        print(f"{entry.slot}: {outcome}")
    return failures
