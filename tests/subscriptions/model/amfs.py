"""Several AMFs, between which UEs move with their subscriptions (TS 29.518 §5.3.2)."""

import asyncio
import itertools
import json
import time
from collections import deque
from dataclasses import dataclass, field

from bridge.models.times import to_micros, to_text
from tests.subscriptions.model.network import NRF, Response

ROOTS = [f"http://amf-{name}:8000" for name in "abc"]
PATH = "/namf-evts/v1/subscriptions"
DRAIN_EVERY = 0.05


@dataclass(eq=False)
class Held:
    """A subscription at one AMF."""

    wanted: dict
    root: str
    expires: float
    granted: float  # its first lifetime
    ues: set | None = None  # of a part that came with its UEs; None if it was posted there
    held: deque = field(default_factory=deque)
    to_send: deque = field(default_factory=deque)

    @property
    def muted(self):
        return self.wanted["options"].get("notifFlag") in ("DEACTIVATE", "RETRIEVAL")


class Amfs:
    def __init__(self, story, ues, trims, short_lease, redirects):
        """`short_lease` is the most that the second AMF grants."""
        self.story, self.trims, self.short_lease, self.redirects = story, trims, short_lease, redirects
        self.at = dict.fromkeys(ues, ROOTS[0])  # None for a UE that is not attached
        self.by_url, self.busy, self._ids, self._sending = {}, 0, itertools.count(), set()

    def live(self):
        self.by_url = {url: one for url, one in self.by_url.items() if one.expires > time.time()}
        return self.by_url

    def covering(self, ue):
        here = [one for one in self.live().values() if one.root == self.at[ue]]
        return [one for one in here if one.wanted.get("supi", ue) == ue and ue in (one.ues or [ue])]

    async def execute(self, request):
        await asyncio.sleep(0.01)
        if request.url.startswith(NRF):
            profiles = [
                {
                    "nfInstanceId": root[7:12],
                    "fqdn": root[7:12],
                    "nfServices": [{"ipEndPoints": [{"port": 8000}]}],
                }
                for root in ROOTS
            ]
            return Response(200, {"validityPeriod": 60, "nfInstances": profiles})
        if self.busy and request.method == "PATCH":
            self.busy -= 1
            return Response(503)
        answer = self._act(request.method, request.url, json.loads(request.content or "null"))
        self.story.trace(f"{request.method} {request.url} {answer.status}")
        return answer

    def _act(self, method, url, body):
        if method == "POST":
            wanted, root = body["subscription"], url.removesuffix(PATH)
            if (serving := self.at.get(wanted.get("supi"), root)) != root:
                if self.redirects and serving:
                    return Response(307, location=serving + PATH)
                return Response(403, {"cause": "UE_NOT_SERVED_BY_AMF"})
            expires = self._granted(root, wanted["options"]["expiry"])
            url = self._add(made := Held(wanted, root, expires, expires - time.time()))
            return Response(201, self._shown(made), location=url)
        if (found := self.live().get(url)) is None:
            return Response(404, {"cause": "SUBSCRIPTION_NOT_FOUND"})
        if method == "DELETE":
            del self.by_url[url]
            return Response(204)
        (step,) = body
        if step["path"] == "/options/expiry":
            found.expires = self._granted(found.root, step["value"])
        else:
            found.wanted = found.wanted | {"options": found.wanted["options"] | {"notifFlag": step["value"]}}
            if step["value"] != "DEACTIVATE":
                found.to_send += found.held
                found.held.clear()
                self._start(self._drain(found))
        return Response(200, self._shown(found))

    def _granted(self, root, asked):
        lifetime = min(to_micros(asked) / 1e6 - time.time(), (root == ROOTS[1] and self.short_lease) or 10**6)
        return time.time() + lifetime * (1 - self.trims * self.story.dice.uniform(0.03, 0.06))

    def _add(self, one):
        self.by_url[url := f"{one.root}{PATH}/{next(self._ids)}"] = one
        return url

    def _shown(self, one):
        options = one.wanted["options"] | {"expiry": to_text(one.expires)}
        return {"subscription": one.wanted | {"options": options}, "supportedFeatures": "FFFF"}

    def _start(self, work):
        self._sending.add(task := asyncio.create_task(work))
        task.add_done_callback(self._sending.discard)

    def _notify(self, one, events, signal=None):
        if not self.story.deliver(one.wanted["eventNotifyUri"], events, signal):  # a 404 ends it
            self.by_url = {url: other for url, other in self.by_url.items() if other is not one}

    async def _drain(self, one):
        while one.to_send and one in self.live().values():
            self._notify(one, [one.to_send.popleft()])
            await asyncio.sleep(DRAIN_EVERY)

    async def _announce(self, one, signal):
        await asyncio.sleep(self.story.dice.choice([0.01, 0.01, 2]))
        self._notify(one, [], signal)

    def emit(self, ue, number):
        for one in self.covering(ue):
            one.held.append(number) if one.muted else self._notify(one, [number])

    def move(self, ue, root):
        for one in self.covering(ue):
            same = [
                o
                for o in self.live().values()
                if (o.root, o.wanted["eventNotifyUri"]) == (root, one.wanted["eventNotifyUri"])
            ]
            if "supi" in one.wanted:
                self.by_url = {url: other for url, other in self.by_url.items() if other is not one}
                there, kind = one, "MOVED"
            elif root and not same:
                there, kind = Held(one.wanted, root, one.expires, one.granted, {ue}), "BRANCHED"
            else:
                for other in same:
                    other.ues = other.ues and other.ues | {ue}
                continue
            if root:
                there.root = root
                there.expires = min(there.expires, self._granted(root, to_text(time.time() + 10**6)))
                self._start(self._announce(there, (kind, self._add(there))))
        self.at[ue] = root
