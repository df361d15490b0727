"""One run in which UEs move between AMFs, for one UE, a fleet or a group. It has its laws with it."""

import asyncio
import itertools
import random
import time
from collections import Counter
from types import SimpleNamespace

from tests.subscriptions.model.amfs import ROOTS, Amfs
from tests.subscriptions.model.clock import EPOCH
from tests.subscriptions.model.laws import Broken
from tests.subscriptions.model.replicas import Replica, Topic, configuration

STEPS = ["move", "move", "reattach", "edit", "mute", "busy", "leader dies"]
FINDING = 90.0  # to notice that a UE has left, and to find it again: `check_every`, and a minute
HANDOVER = 4.0  # for which two subscriptions may deliver, after a change or a move
# Each narrows the draw to where one known fault of 0.2.0 lies.
FOCI = {
    "ue-at-two-amfs": {"kind": "ue", "discovered": True, "steps": ["move"]},
    "slow-drain": {"kind": "ue", "discovered": False, "steps": ["mute"]},
    "trimmed-expiry": {"kind": "ue", "discovered": False, "steps": ["busy"], "trims": True},
    "short-lived-part": {"kind": "group", "discovered": False, "steps": ["move"], "short_lease": 100},
    "edited-part": {"kind": "group", "discovered": False, "steps": ["move", "edit"]},
}


class Mobility:
    def __init__(self, seed, focus=None):
        random.seed(seed)  # for the bridge's jitter
        self.dice = dice = random.Random(seed)
        drawn = {
            "kind": dice.choice(["ue", "fleet", "group"]),
            "discovered": dice.random() < 0.5,
            "steps": dice.sample(STEPS, dice.choice([2, 3, len(STEPS)])),
            "trims": dice.random() < 0.5,
            "short_lease": dice.choice([None, 100]),
            "redirects": dice.random() < 0.3,
        }
        plain = {"trims": False, "short_lease": None, "redirects": False}
        self.traits = traits = SimpleNamespace(**(drawn | plain | focus if focus else drawn))
        self.ues = [f"imsi-00101{n:010}" for n in range(1 if traits.kind == "ue" else 3)]
        self.amfs = Amfs(self, self.ues, traits.trims, traits.short_lease, traits.redirects)
        self.laws, self.lines, self.topic = self, [], Topic()
        self.records, self.owed = Counter(), set()  # by the event's number
        self.edits, self.flag, self._numbers = 0, "ACTIVATE", itertools.count()
        self.may_miss_until, self.may_double_until = time.time() + 5, 0
        self.trace(traits)

    def trace(self, text):
        self.lines.append(f"{time.time() - EPOCH:8.2f} {text}")

    def published(self, numbers):
        self.records.update(numbers)

    def deliver(self, notif_uri, numbers, signal):
        replica = self.dice.choice(self.replicas)
        if source := replica.admits(notif_uri):
            replica.take(source, numbers, signal)
        return bool(source)

    def _loaded(self):
        kind, hosts = self.traits.kind, [root.removeprefix("http://") for root in ROOTS]
        target = {"ue": {"supi": self.ues[0]}, "group": {"groupId": "00000001-001-01-01"}}.get(kind, {})
        options = {"trigger": "CONTINUOUS", "notifFlag": self.flag}
        request = {"eventList": [{"type": "REACHABILITY_REPORT", "refId": self.edits}], "options": options}
        where = {"discover": {}} if self.traits.discovered else {"api_root": ROOTS[0], "allowed_hosts": hosts}
        wanted = {"producer": "amf", "request": request | target} | (
            {"ues": self.ues} if kind == "fleet" else {}
        )
        return configuration({"amf": where | {"service": "amf"}}, {"a": wanted})

    async def play(self, steps):
        self.loaded = self._loaded()
        self.replicas = [Replica(self.loaded, self.topic, self.amfs, self) for _ in range(2)]
        self.replicas[0].lead()
        await self._pass(6)
        for _ in range(steps):
            if self.dice.random() < 0.3:
                await self._step(self.dice.choice(self.traits.steps))
            await self._pass(self.dice.choice([0.3, 1, 3, 3, 25, 40]))
        self.amfs.busy = 0
        await self._edit(flag="ACTIVATE")
        for _ in range(12):
            await self._pass(10)
        if missing := [number for number in self.owed if not self.records[number]]:
            raise Broken("held reports", f"{len(missing)} never came")
        if troubled := set(self.replicas[0].states("a")) - {"active"}:
            raise Broken("no false alarm", f"it is {troubled}")
        if doubled := [ue for ue in self.ues if len(self.amfs.covering(ue)) != 1]:
            raise Broken("one subscription", f"{doubled[0]} has {len(self.amfs.covering(doubled[0]))}")

    async def _pass(self, seconds):
        await asyncio.sleep(seconds)
        for ue in self.ues:
            muted = self.flag != "ACTIVATE" or any(one.muted for one in self.amfs.covering(ue))
            self.amfs.emit(ue, number := next(self._numbers))
            count, now = self.records[number], time.time()
            if count > 1 and now > self.may_double_until:
                raise Broken("one record", f"an event of {ue} gave {count}")
            if count == 0 and not muted and now > self.may_miss_until:
                raise Broken("no gap", f"an event of {ue} gave no record")
        for url, one in self.amfs.live().items():
            if (
                ROOTS[1] not in url
                and one.granted > 1000
                and 1000 < one.expires - time.time() < one.granted / 2
            ):
                raise Broken("lease", "reading back has eaten it")

    async def _edit(self, flag):
        self.flag = flag
        self.loaded = self._loaded()
        for replica in self.replicas:
            replica.configure(self.loaded)

    async def _step(self, step):
        self.trace(step)
        ue, amfs, alone = self.dice.choice(self.ues), self.amfs, self.traits.kind != "group"
        if step == "move":
            amfs.move(ue, self.dice.choice([root for root in ROOTS if root != amfs.at[ue]]))
            self.may_double_until = max(self.may_double_until, time.time() + HANDOVER)
            await self._pass(HANDOVER)
        elif step == "reattach" and alone and self.flag == "ACTIVATE":
            # With no NRF, nothing tells of a third AMF that a UE may have come back at.
            back = self.dice.choice(ROOTS if self.traits.discovered else [ROOTS[0], amfs.at[ue]])
            amfs.move(ue, None)
            await asyncio.sleep(self.dice.choice([1, 100]))
            amfs.move(ue, back)
            self.may_miss_until = time.time() + FINDING
            await self._pass(FINDING + 1)
        elif step == "edit":
            self.edits += 1
            await self._edit(self.flag)
            self.may_double_until = time.time() + 35
            await self._pass(35 if "mute" in self.traits.steps else HANDOVER)
        elif step == "mute":
            await self._edit("DEACTIVATE" if self.flag == "ACTIVATE" else "ACTIVATE")
            await asyncio.sleep(HANDOVER if self.flag == "DEACTIVATE" else 35)
            for number in itertools.islice(self._numbers, 200 * (self.flag == "DEACTIVATE")):
                self.owed.add(number)
                amfs.emit(ue, number)
        elif step == "busy":
            amfs.busy = 1
        elif step == "leader dies":
            await self.replicas.pop(0).kill()
            await self._pass(10)
            self.replicas.append(Replica(self.loaded, self.topic, amfs, self))
            self.replicas[0].lead()
            await asyncio.sleep(1)
