"""One run: a producer, a configuration and a string of steps, all from a seed; and then a calm."""

import asyncio
import copy
import itertools
import random
import time
from dataclasses import replace

from tests.subscriptions.model import amf
from tests.subscriptions.model.laws import CONVERGENCE, Laws
from tests.subscriptions.model.network import ROOT, Producer, Traits
from tests.subscriptions.model.replicas import Replica, Topic, configuration

REQUEST_FAULTS = ["late", "cut", "hang", "refuse", "redirect", "busy"]
EDITS = ["add event", "change filter", "bad change", "revert", "mute", "remove"]
STEPS = [*REQUEST_FAULTS, *EDITS, "restart", "outage", "unlist", "nrf outage", "leader dies"]


def draw(dice):
    """A producer, the subscriptions, and the steps that may be taken. Few kinds at once find more."""
    traits = Traits(
        get=dice.random() < 0.7,
        put=dice.choice(["200", "200", "200 stale", "204", "204 stale", None]),
        delete=dice.random() < 0.8,
        ids=dice.choice(["unique", "unique", "counted", "counted", None]),
        lifetime=dice.choice([None, None, 40, 200]),
        keeps_mask=dice.random() < 0.5,
        reports=dice.choice(["answer", "answer", "notification", "huge answer"]),
        recovery_time=dice.random() < 0.5,
        services=dice.choice([0, 0, 1, 2]),  # 0: it has an api_root, and is not discovered
    )
    options = [{}, {}, {"ImmeRep": True}, {"notifFlag": "DEACTIVATE"}, {"silence": "90s"}]
    options += [{"maxReportNbr": 10**6}, {"maxReportNbr": 20}]
    wanted = {name: {"events": ["PLMN_CH"], **dice.choice(options)} for name in "ab"[: dice.randint(1, 2)]}
    return traits, wanted, dice.sample(STEPS, dice.choice([1, 2, 3, 5, len(STEPS)]))


class Story:
    def __init__(self, seed, focus=None):
        random.seed(seed)  # for the bridge's jitter
        self.dice = random.Random(seed)
        traits, self.wanted, self.steps = draw(self.dice)
        if focus:
            traits, self.wanted, self.steps = (
                replace(traits, **focus.traits),
                {"a": dict(focus.wanted)},
                focus.steps,
            )
        self.method = focus and focus.method
        self.original, self.removed_at = copy.deepcopy(self.wanted), {}
        self.laws, self.topic = Laws(self), Topic()
        self.is_amf = not focus and seed % 4 == 3
        traits = replace(traits, get=False) if self.is_amf else traits
        self.producer = (amf.Amf if self.is_amf else Producer)(traits, self.dice, self.laws)
        self.faulted = self.restarted = False
        self._numbers = itertools.count()
        self.laws.trace(f"{traits} {self.wanted}")

    def serving(self, name):
        """The producer's subscriptions of this name whose notifications we would accept."""
        own = (s for s in self.producer.subscriptions.values() if s.name == name)
        return [s for s in own if self.replicas[0].admits(s.body["notifUri"])]

    def completed(self, name):
        return any(s.name == name and s.reports == s.body.get("maxReportNbr") for s in self.laws.made)

    def blind(self):
        """Whether the producer has restarted and uses its ids again, and lets nobody see whose each is."""
        return self.restarted and self.producer.traits.ids == "counted" and not self.producer.traits.get

    def knowable(self):
        traits = self.producer.traits
        if traits.reports == "huge answer" and traits.lifetime and not traits.ids:
            return False  # its expiry is cut off, and it has no URL to ask at
        silence = all("silence" in wanted and "notifFlag" not in wanted for wanted in self.wanted.values())
        # An AMF is probed by setting its expiry again, which a counted subscription may not have.
        endless = all("maxReportNbr" not in wanted for wanted in self.wanted.values())
        readable = traits.get or (self.is_amf and traits.put and (traits.lifetime or endless))
        shown = (readable and traits.ids) or (traits.services and traits.recovery_time)
        return not self.restarted or (not self.blind() and (shown or traits.lifetime or silence))

    def _loaded(self):
        discovered = self.producer.traits.services
        where = {"discover": {}} if discovered else {"api_root": ROOT}
        return configuration(
            {"smf": where | ({"service": "amf"} if self.is_amf else {})},
            {name: _subscription(wanted, self.is_amf) for name, wanted in self.wanted.items()},
        )

    async def play(self, steps):
        self.loaded = self._loaded()
        self.replicas = [Replica(self.loaded, self.topic, self.producer, self.laws) for _ in range(2)]
        self.replicas[0].lead()
        for _ in range(steps):
            if self.dice.random() < 0.3:
                await self._step(self.dice.choice(self.steps))
            await self._pass(self.dice.choice([0.005, 0.02, 0.1, 0.3, 1, 3, 3, 25]))
        await self._calm()

    async def _pass(self, seconds):
        await asyncio.sleep(seconds)
        if not self.producer.down:
            self.producer.emit({"n": (number := next(self._numbers))})
            self.laws.emitted(number)
        self.laws.watch()
        if self.laws.breaches:
            raise self.laws.breaches[0]

    async def _step(self, step):
        producer, laws = self.producer, self.laws
        laws.trace(step)
        if step in EDITS:
            return self._edit(step)
        self.faulted = True
        if step in REQUEST_FAULTS:
            producer.faults = [
                *producer.faults[-2:],
                (self.method or self.dice.choice([None, "POST", "PUT"]), step),
            ]
            return None
        laws.disturb(excuse=step not in ("unlist", "nrf outage") or not all(map(self.serving, self.wanted)))
        match step:
            case "restart":
                # The NRF may tell of it after we have subscribed again, and with no GET we dare not delete.
                laws.orphans_allowed += (
                    len(self.original) if producer.traits.services and not producer.traits.get else 0
                )
                producer.restart()
                self.restarted = True
            case "outage":
                producer.down = not producer.down
            case "unlist":  # it drains, or the NRF has forgotten it
                producer.listed = not producer.listed
            case "nrf outage":
                producer.nrf_down = not producer.nrf_down
            case "leader dies":
                laws.orphans_allowed += len(self.original)
                laws.busy_until = 0  # only the leader knew of it
                laws.replica_died()
                await self.replicas.pop(0).kill()
                await self._pass(self.dice.choice([1, 10]))
                self.replicas.append(Replica(self.loaded, self.topic, producer, laws))
                self.replicas[0].lead()
        return None

    def _edit(self, step):
        name = self.dice.choice(sorted(self.original))
        wanted = self.wanted.setdefault(name, copy.deepcopy(self.original[name]))
        match step:
            case "add event":
                wanted["events"] = sorted({*wanted["events"], self.dice.choice(["PDU_SES_EST", "QOS_MON"])})
            case "change filter" | "bad change":
                wanted["dnn"] = "unknown" if step == "bad change" else self.dice.choice(["ims", "internet"])
            case "revert":
                self.wanted[name] = copy.deepcopy(self.original[name])
            case "mute" if wanted.pop("notifFlag", None) is None:
                wanted["notifFlag"] = "DEACTIVATE"
            case "remove":
                del self.wanted[name]
        if step == "remove" or name in self.removed_at:
            self.removed_at[name] = time.time() + 60 if step == "remove" else self.removed_at[name]
        self.laws.trace(f"  {self.wanted}")
        self._reload()

    def _reload(self):
        self.laws.disturb()
        self.loaded = self._loaded()
        for replica in self.replicas:
            replica.configure(self.loaded)

    async def _calm(self):
        producer, laws = self.producer, self.laws
        laws.trace("calm")
        laws.disturb(excuse=producer.down or not producer.listed or producer.nrf_down)
        producer.faults, producer.down, producer.listed, producer.nrf_down = [], False, True, False
        for name in [name for name, wanted in self.wanted.items() if wanted.get("dnn") == "unknown"]:
            self.wanted[name] = copy.deepcopy(self.original[name])
            self._reload()
        began = steady_since = time.time()
        while self.knowable() and time.time() - steady_since < 100:
            await self._pass(2.9)
            if unmet := laws.unmet():
                steady_since = time.time()
                if steady_since - began > CONVERGENCE + (producer.traits.lifetime or 0):
                    laws.breach("convergence", unmet)
        if self.knowable():
            laws.excused_until, made = 0, len(laws.made)
            for _ in range(int(1.5 * (producer.traits.lifetime or 20) / 2.9)):
                await self._pass(2.9)
            if len(laws.made) - made > (3 * len(self.wanted) if producer.traits.lifetime else 0):
                laws.breach("left behind", "subscriptions go on being made")
            surplus = laws.surplus()
            await self._pass(7)  # a muted one that has just got a successor stays until it has been quiet
            laws.left_behind(surplus)
        await self._pass(0)


def _subscription(wanted, is_amf):
    request = {name: value for name, value in wanted.items() if name not in ("events", "silence")}
    request |= {"anyUeInd": True, "eventSubs": [{"event": name} for name in wanted["events"]]}
    request = amf.request_for(wanted) if is_amf else request
    return {"producer": "smf", "request": request, "silence": wanted.get("silence")}
