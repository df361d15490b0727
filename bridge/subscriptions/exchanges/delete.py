"""Deletes subscriptions that are no longer wanted. Their notifUris are already refused."""

from collections.abc import Awaitable, Callable
from functools import partial

from bridge.config.settings import Producer
from bridge.errors import Transient
from bridge.events.dialects import DIALECTS
from bridge.net.reply import Reply
from bridge.services import APIS
from bridge.subscriptions.exchanges import answers
from bridge.subscriptions.exchanges.job import Context
from bridge.subscriptions.life.effects import Deleted
from bridge.subscriptions.life.states import Leftover

_UNIQUE_ID = 16  # an id of so many characters is no counter that a restart sets back


async def delete(context: Context, leftover: Leftover) -> Deleted:
    """Delete a leftover.

    After a restart its URL may be another consumer's, so a doubtful one is checked first.
    """
    resource = context.located(leftover.resource)
    options = context.options(resource.place)
    subscribing, last = APIS[options.service].subscribing, None
    if subscribing.patches:
        ours = not leftover.doubtful or len(resource.url.rpartition("/")[2]) >= _UNIQUE_ID
    else:
        last = await context.call(resource, "GET")
        if not last.ok and isinstance(failure := last.failure(), Transient):
            raise failure
        anothers = answers.other_notif_uri(last, subscribing, resource.notif_uri)
        ours = not anothers and (last.ok or not leftover.doubtful)
    if ours:
        last = await remove(options, partial(context.call, resource, "DELETE"))
    return Deleted(surely=last is None or last.ok or last.cause == "SUBSCRIPTION_NOT_FOUND")


async def remove(producer: Producer, send: Callable[[], Awaitable[Reply]]) -> Reply:
    """Gives the first answer. Some producers need one DELETE for each event."""
    by_event, replies = producer.service in DIALECTS[producer.dialect].deletes_by_event, []
    for _ in APIS[producer.service].events if by_event else [None]:
        replies.append(reply := await send())
        if answers.is_missing(reply):
            break
        if not reply.ok:
            raise reply.failure()
    return replies[0]
