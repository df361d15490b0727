"""Deletes subscriptions that are no longer wanted. Their notifUris are already refused."""

import time

from bridge.errors import BridgeError, Permanent, Transient
from bridge.events.tokens import Tokens
from bridge.logs import log
from bridge.sbi.core import Core
from bridge.subscriptions.planning import answers
from bridge.subscriptions.planning.state import Entry, Leftover, Resource
from bridge.subscriptions.planning.transitions import backoff

_MAX_ATTEMPTS = 130  # about an hour


async def sweep(entry: Entry, core: Core, tokens: Tokens) -> Entry:
    remaining = []
    for leftover in entry.leftovers:
        if leftover.retry_at > time.time():
            remaining.append(leftover)
            continue
        try:
            await delete(leftover, core, tokens)
        except BridgeError as error:
            if isinstance(error, Transient) and leftover.attempts < _MAX_ATTEMPTS:
                retry_at = time.time() + max(backoff(leftover.attempts), error.retry_after)
                remaining.append(leftover.but(attempts=leftover.attempts + 1, retry_at=retry_at))
            else:
                log.warning("an old subscription could not be deleted", slot=entry.slot, error=str(error))
    return entry.but(leftovers=tuple(remaining))


async def delete(leftover: Leftover, core: Core, tokens: Tokens) -> None:
    resource = Resource.open(tokens, leftover.resource)
    if resource is None:
        raise Permanent("its URL was sealed with a secret that is no longer configured")
    peer = core.peer(resource.producer, resource.root, resource.http, resource.instance)
    found = await core.client.request(peer, "GET", resource.url)
    if answers.is_another(found, resource.notif_uri):
        return
    if leftover.doubtful and not found.ok:
        if isinstance(failure := found.failure(), Transient):
            raise failure
        return
    reply = await core.client.request(peer, "DELETE", resource.url)
    if not reply.ok and reply.status not in (404, 410):
        raise reply.failure()
