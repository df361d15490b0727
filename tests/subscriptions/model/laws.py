"""What must hold whatever happens. docs/subscriptions.md states the same in words."""

import time
from collections import Counter

from tests.subscriptions.model.clock import EPOCH

HANDOVER = 2.0  # from a successor's first event until every replica refuses its predecessor
SHARING = 0.3  # until a replica has written what a notification proved
CONVERGENCE = 11 * 60.0
NOTICE = 45.0  # `check_every`, and the time for a request or two


class Broken(Exception):
    def __init__(self, law, detail):
        super().__init__(f"{law}: {detail}")


class Laws:
    def __init__(self, story):
        self.story = story
        self.made = []
        self.lines = []
        self.breaches = []
        self.records = Counter()
        self.busy_until = 0.0
        self.excused_until = time.time() + 5  # events may be missed until then
        self.disturbed_at = time.time()
        self.orphans_allowed = 0  # each POST or DELETE whose outcome we could not know may leave one
        self.deaths = 0
        self._gone_since = {}

    def trace(self, text):
        self.lines.append(f"{time.time() - EPOCH:8.2f} {text}")

    def breach(self, law, detail):
        self.trace(f"BROKEN {law}: {detail}")
        self.breaches.append(Broken(law, detail))

    def disturb(self, excuse=True):
        self.disturbed_at = time.time()
        if excuse:
            self.excused_until = time.time() + 2 * CONVERGENCE

    def fault(self, kind, method):
        self.trace(f"{method} meets {kind}")
        # A producer that only refuses to change a subscription leaves us a way to keep the feed whole.
        self.disturb(excuse=not (method == "PUT" and kind in ("refuse", "redirect")))
        self.orphans_allowed += method == "POST" and kind in ("cut", "hang")

    def requested(self):
        if self.busy_until - 4.9 < time.time() < self.busy_until:
            self.breach("retry-after", "a request came during the pause that the producer asked for")

    def notify(self, subscription, events):
        replica = self.story.dice.choice(self.story.replicas)
        if source := replica.admits(subscription.body["notifUri"]):
            subscription.first_delivery = subscription.first_delivery or time.time()
            replica.take(source, events)

    def replica_died(self):
        """If it had yet to tell the others of a successor's first event, the next one starts the handover."""
        self.deaths += 1
        for subscription in self.made:
            if time.time() - (subscription.first_delivery or 0) < SHARING:
                subscription.first_delivery = None

    def published(self, events):
        for event in events:
            key = (
                ("immediate", event["immediate"])
                if "immediate" in event
                else (event.get("for"), event.get("n"))
            )
            self.records[key] += 1
            if key[0] == "immediate" and self.records[key] > 1:
                self.breach("immediate reports", "one subscription's were published twice")

    def emitted(self, number):
        for name, wanted in self.story.wanted.items():
            count, own = self.records[name, number], [s for s in self.made if s.name == name]
            handovers = sum(time.time() - (s.first_delivery or 0) <= HANDOVER for s in own[1:])
            if count > 1 + handovers:
                self.breach("one record", f"event {number} gave {count} for {name}")
            flowing = "notifFlag" not in wanted and wanted.get("dnn") != "unknown"
            if count == 0 and flowing and time.time() > self.excused_until and not self.story.completed(name):
                self.breach("no gap", f"event {number} gave no record for {name}")

    def deleting(self, subscription):
        story, name = self.story, subscription.name
        if story.removed_at.get(name, 0) >= subscription.made_at or story.blind():
            return
        if not any(other.name == name and other.made_at > subscription.made_at for other in self.made):
            self.breach("no deletion", f"{name} still delivered, and had no successor")
        unfetched = [event for event in subscription.held[:-1] if not self.records[name, event["n"]]]
        if unfetched and story.producer.traits.put and not story.faulted:
            successors = [s for s in story.producer.subscriptions.values() if s is not subscription]
            if not any(event in successor.held for successor in successors for event in unfetched[:1]):
                self.breach("no deletion", f"{name} was deleted with {len(unfetched)} events that it held")

    def watch(self):
        """`active` is not shown for long where a GET would tell, and not at all after a known expiry."""
        story, now = self.story, time.time()
        traits = story.producer.traits
        for name in story.wanted:
            entry = story.replicas[0].states(name).get("active")
            if entry is None or story.serving(name) or story.producer.down:
                self._gone_since.pop(name, None)
                continue
            since = max(self._gone_since.setdefault(name, now), self.disturbed_at)
            if entry.expiry and now > entry.expiry:
                self.breach("active", f"{name} has expired")
            if traits.get and entry.resource and now - since > NOTICE:
                self.breach("active", f"{name} has been gone for {now - since:.0f} s")

    def unmet(self):
        """How the producer differs from the configuration, if it does."""
        story = self.story
        for name, wanted in story.wanted.items():
            states, serving = story.replicas[0].states(name), story.serving(name)
            if story.completed(name) and set(states) == {"finished"}:
                continue
            # A replica that dies takes its last counts with it, and then only a GET could show the end.
            if (
                story.completed(name)
                and self.deaths
                and set(states) == {"active"}
                and not states["active"].readable
            ):
                continue
            if set(states) != {"active"} or not serving:
                return f"{name} is {set(states)}, and the producer has {len(serving)} for it"
            # Beside the one that we manage, a muted one whose answer was lost may lie there unheard.
            generations = {story.replicas[0].admits(s.body["notifUri"]).generation: s for s in serving}
            held = generations.get(states["active"].generation, serving[-1])
            if held.expires and not states["active"].expiry:
                return f"{name} has an expiry that we were never told"
            if (held.events, held.body.get("dnn"), held.muted) != (
                set(wanted["events"]),
                wanted.get("dnn"),
                "notifFlag" in wanted,
            ):
                return f"{name} is not as configured: {held.events} {held.body}"
        return None

    def surplus(self):
        story = self.story
        newest = [s for name in story.wanted for s in story.serving(name)[-1:]]
        return [s for s in story.producer.subscriptions.values() if s not in newest]

    def left_behind(self, earlier_surplus):
        traits, left = self.story.producer.traits, [s for s in self.surplus() if s in earlier_surplus]
        if traits.delete and traits.ids and len(left) > self.orphans_allowed:
            self.breach("left behind", f"{len(left)}, where faults explain {self.orphans_allowed}")
