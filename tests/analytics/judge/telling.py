"""What the functions of a network tell the bridge, with all their habits and mishaps."""

import random
from dataclasses import dataclass, replace
from itertools import pairwise

from bridge.models.times import to_text
from tests.analytics.judge.network import LENGTH, PERIOD
from tests.analytics.records import NOON, Loss, Sent

UPF, SMF, AF = "upf.user-data-usage-measures", "smf.qos-mon", "af.ue-comm"


@dataclass(eq=False)
class Report:
    """One measurement that reached the bridge, and what it really measured."""

    source: str
    sent: Sent
    period: tuple
    spans: list  # each a holding, and the start and end of the time whose bytes it tells
    names: tuple = ()  # as in `Traits.upf_names`
    whole: bool = True  # false if it tells of only one application


class Telling:
    def __init__(self, network, arrival=0):
        """Another `arrival` gives the same events, which arrive in another order."""
        self.network, self.traits = network, network.traits
        self.sent, self.losses, self.reports = [], [], []
        self.dice, self._delays = random.Random(network.seed), random.Random(f"{network.seed} {arrival}")
        names = ("smf-0", "smf-1", "upf", "amf", "af")
        self._skews = {name: self.dice.randint(-900, 900) * self.traits.skewed for name in names}
        self._feeds = ["sessions"] + ["again"] * (self.traits.second_feed != "none")
        self.session_feeds = [(feed, f"smf-{smf}") for feed in self._feeds for smf in range(self.traits.smfs)]
        self.named_macs, self.named_gpsis = set(), set()
        self.begun_in_a_snapshot = set()  # sessions whose start cannot be told from an old one's
        self._starts = {}  # by session: what tells of it with one of its addresses
        for session in network.sessions:
            self._session(session)
            self._running_totals(session)
            self._application(session)
        self._loss()
        self._upf("usage", PERIOD, self.traits.lines)
        other = self.traits.second_upf_feed
        lossy = self.traits.mishap == "losses" and self.traits.lines != "session"
        if self.traits.twins and (lossy or other == "applications" or self.traits.lines == "flows"):
            other = "none"
        if other == "applications" and self.traits.lines == "session":
            self._upf("more", PERIOD, "application")
        elif other != "none":
            self._upf("more", 47_000 if other == "unaligned" else PERIOD, "session")
        self._amf()

    def records(self):
        """With the network's own names and times."""
        network, later = self.network, self.network.epoch / 1000
        for sent in self.sent:
            yield replace(sent, subscription=network.name(sent.subscription), received=sent.received + later)
        for loss in self.losses:
            times = {"noticed": loss.noticed + later, "confirmed": loss.confirmed + later}
            yield replace(loss, subscription=network.name(loss.subscription), **times)

    def forget(self, missed):
        missed = set(missed)
        self.sent = [sent for sent in self.sent if sent not in missed]
        self.reports = [report for report in self.reports if report.sent not in missed]

    def snapshot(self, at):
        """Each open session is told of as if it had just begun."""
        dice, self.dice = self.dice, random.Random(f"{self.network.seed} {at}")
        for session in self.network.sessions:
            if at - 1000 < session.start < at + 5100:
                self.begun_in_a_snapshot.add(session)
            if session.start < at < (session.end or LENGTH + 1):
                holding = next((h for h in session.holdings if h.since <= at < h.till), None)
                smf, event = f"smf-{self.dice.randrange(self.traits.smfs)}", self._starts[session](holding)
                self._tell_of_a_session(smf, at, event, prompt=True)
        self.dice = dice

    def _stamp(self, function, at):
        return to_text(NOON + (self.network.epoch + at + self._skews[function]) / 1000)

    def _send(self, function, feed, at, event, stamps="true", dialect="standard", prompt=False):
        """Gives the first of what may be two copies."""
        network, service = self.network, function[:3]
        stamp = {"true": self._stamp(function, at), "zero": "0001-01-01T00:00:00Z"}.get(stamps)
        event = event | ({"timeStamp": stamp} if stamp else {})
        copies = []
        for copy in range(1 + (self.traits.repeats and self.dice.random() < 0.2)):
            delay = self.dice.randint(1, 20) + 20 * copy
            if stamps == "true" and self.traits.late and not prompt:
                delay = self._delays.randint(1, 20_000)
            if self.traits.mishap in ("restart", "silence") and at < network.mishap_at and service == "smf":
                delay = min(delay, 20)  # what it still held would be lost, or would break the silence
            producer = f"{service}-{network.seed}"
            instance = function if service == "smf" else None
            copies.append(Sent(service, event, (at + delay) / 1000, producer, feed, instance, dialect))
        self.sent += copies
        return copies

    def _lost(self):
        return self.traits.mishap == "losses" and self.dice.random() < 0.15

    def _address(self, holding, report=False):
        """As an event names it, or as a UPF does. IPv6 has several spellings."""
        (family, number), seed = holding.address, self.network.seed
        if family == "ipv4":
            return f"10.{seed // 256 % 256}.{seed % 256}.{number}"
        if family == "mac":
            return f"02-00-{seed // 256 % 256:02x}-{seed % 256:02x}-{number // 256:02x}-{number % 256:02x}"
        network = f"2001:db8:{seed + 1:x}:{number:x}"
        if holding.session.kind == "host" and not report:
            return f"{network}::1"
        spellings = [f"{network}::/64", f"{network.removesuffix(':0')}::/64", f"{network}:0:0:0:0/64"]
        return self.dice.choice(spellings + [f"{network}::1/128"] * report)

    def _session(self, session):
        network, first, last = self.network, session.holdings[0], session.holdings[-1]
        known = {
            "supi": network.supi(session.ue),
            "gpsi": network.gpsi(session.ue),
            "pduSeId": session.number,
        }
        known |= {"dnn": session.dnn, "snssai": network.slice(session.sst)}
        kind = {"pduSessType": {"ipv4": "IPV4", "ethernet": "ETHERNET"}.get(session.kind, "IPV6")}

        def with_address(holding):
            name = {"ipv4": "ipv4Addr", "prefix": "ipv6Prefixes", "host": "ipv6Addrs"}.get(session.kind)
            address = self._address(holding)
            return known | ({name: address if session.kind == "ipv4" else [address]} if name else {})

        def start(holding):
            return (with_address(holding) if holding else known) | kind | {"event": "PDU_SES_EST"}

        self._starts[session] = start
        events = [(session.start, start(first if first.since == session.start else None))]
        suffix = "Ipv4Addr" if session.kind == "ipv4" else "Ipv6Prefix"
        for before, holding in pairwise([None, *session.holdings]):
            if holding.since != session.start:
                change = known | {"event": "UE_IP_CH", f"ad{suffix}": self._address(holding)}
                tells = before and (
                    suffix != "Ipv4Addr" or self.traits.mishap != "none" or self.dice.random() < 0.7
                )
                events.append(
                    (holding.since, change | ({f"re{suffix}": self._address(before)} if tells else {}))
                )
        if session.how == "released":
            release = with_address(last) | kind | {"event": "PDU_SES_REL"}
            if self.traits.numberless and session.kind != "ethernet":
                del release["pduSeId"]
            events.append((session.end, release))
            if self._lost() and not session.hurt:
                session.hurt = True
                del events[self.dice.randrange(len(events))]
        if session.kind == "ethernet" and not session.hurt and self.dice.random() < 0.5:
            path = {"event": "UP_PATH_CH", "dnaiChgType": "LATE", "ueMac": self._address(first)}
            events.append((session.start + 100, known | path))
            self.named_macs.add(first.address)
        for at, event in events:
            smf = f"smf-{self.dice.randrange(self.traits.smfs)}"
            if at not in network.gap:
                self._tell_of_a_session(smf, at, event)
                if event["event"] in ("PDU_SES_EST", "PDU_SES_REL"):
                    self.named_gpsis.add(session.ue)

    def _tell_of_a_session(self, smf, at, event, prompt=False):
        self._send(smf, "sessions", at, event, self.traits.smf_stamps, prompt=prompt)
        if "again" in self._feeds:
            poorer = {name: value for name, value in event.items() if name != "snssai"}
            stamps = "true" if self.traits.second_feed == "stamped" else "missing"
            self._send(smf, "again", at + 1, poorer, stamps, prompt=prompt)

    def _loss(self):
        network = self.network
        if self.traits.mishap not in ("restart", "silence"):
            return
        silent = self.traits.mishap == "silence"
        noticed = network.mishap_at + 100 if silent else network.noticed_at
        restarted = None if silent else self.dice.choice([True, None])
        reason = "SILENT" if silent else "RESTARTED" if restarted else "NOT_FOUND"
        heard = [s.received for s in self.sent if s.subscription in self._feeds]
        confirmed = max([at for at in heard if at * 1000 <= network.mishap_at], default=0)
        self.losses = [
            Loss(noticed / 1000, confirmed, reason, restarted, f"smf-{network.seed}", feed, f"smf-{smf}")
            for feed in self._feeds
            for smf in range(self.traits.smfs)
        ]
        for session in network.sessions if silent else ():
            # Only its release or its traffic can show that a session outlived the silence.
            untold = session.kind == "ethernet" or (session.end or LENGTH) < noticed + 3 * PERIOD
            if session.start < noticed < (session.end or LENGTH) and session.how != "released" and untold:
                session.hurt = True

    def _upf(self, feed, period, lines):
        style, holdings = self.traits.upf_style, self.network.holdings
        if style != "clock":
            for holding in holdings:
                for start, end in pairwise([*range(holding.since, holding.till - 99, period), holding.till]):
                    since = holding.since if style == "totals" else start
                    self._measure(
                        feed, (start, end), since, [(holding, since, end)], lines, self.traits.upf_names
                    )
            return
        names = tuple(name for name in self.traits.upf_names if name in ("dnn", "wrong slice"))
        for start, end in pairwise([*range(0, LENGTH, period), LENGTH]):
            by_address = {}
            for h in holdings:
                if h.since < end and h.till > start:
                    key = (h.address, "dnn" in names and h.session.dnn)
                    by_address.setdefault(key, []).append((h, max(start, h.since), min(end, h.till)))
            for spans in by_address.values():
                self._measure(feed, (start, end), start, spans, lines, names)

    def _measure(self, feed, period, since, spans, lines, names):
        network, holding = self.network, spans[0][0]
        up, down = (sum(h.session.rates[way] * (end - start) for h, start, end in spans) for way in (0, 1))

        def line(up, down, **what):
            return what | {"volumeMeasurement": {"ulVolume": f"{up} B", "dlVolume": f"{down} B"}}

        flows = [{"flowDescription": f"permit out {protocol} from any to assigned"} for protocol in (6, 17)]
        measurements = {
            "session": [line(up, down)],
            "application": [line(0, down, appId="video")],
            "session and application": [line(0, down, appId="video"), line(up, down)],
            "flows": [line(up, 0, flowInfo=flows[0]), line(0, down, flowInfo=flows[1])],
            "session and flow": [line(up, down), line(up, 0, flowInfo=flows[0])],
        }[lines]
        attribute = {"ipv4": "ueIpv4Addr", "ipv6": "ueIpv6Prefix", "mac": "ueMacAddr"}[holding.address[0]]
        sayable = {
            "dnn": {"dnn": holding.session.dnn.title()},
            "slice": {"snssai": network.slice(holding.session.sst)},
            "wrong slice": {"snssai": network.slice(9)},
            "supi": {"supi": network.supi(holding.session.ue)},
        }
        event = {
            "eventType": "USER_DATA_USAGE_MEASURES",
            attribute: self._address(holding, report=True),
            "startTime": self._stamp("upf", since),
            "userDataUsageMeasurements": measurements,
        } | {key: value for name in names for key, value in sayable[name].items()}
        if not self._lost():
            stamps = "true" if self.traits.upf_stamps or self.traits.upf_style == "clock" else "missing"
            for sent in self._send("upf", feed, period[1], event, stamps):
                self.reports.append(Report(UPF, sent, period, spans, names, lines != "application"))

    def _running_totals(self, session):
        """An SMF that counts from each session's start, as coresim does. A count may begin again."""
        counted_from, lossless = session.start, self.traits.mishap == "none"
        for at in range(session.start + 20_000, (session.end or LENGTH) - 3000, 20_000):
            volume = dict(
                zip(("Uplink", "Downlink"), (r * (at - counted_from) for r in session.rates), strict=True)
            )
            event = {"event": "QOS_MON", "supi": self.network.supi(session.ue), "pduSeId": session.number}
            event["customized_data"] = {"Usage Report": {"Volume": volume}}
            if at not in self.network.gap and not self._lost():
                spans = [(session.holdings[0], counted_from, at)]
                for sent in self._send("smf-0", "totals", at, event, dialect="coresim"):
                    self.reports.append(Report(SMF, sent, (at, at), spans, ("supi", "number")))
            if lossless and at - counted_from > 50_000 and self.dice.random() < 0.2:
                counted_from = at

    def _application(self, session):
        """An application knows its UE by GPSI, and may count only what it sends."""
        start, end = session.start + 4000, session.start + 9000
        if (session.end or LENGTH) < end + 4000 or self.dice.random() < 0.5:
            return
        period = {"startTime": self._stamp("af", start), "endTime": self._stamp("af", end)}
        moved = sum(session.rates) * (end - start)
        volumes = self.dice.choice([{"dlVol": moved}, {"ulVol": 1, "dlVol": moved - 1}])
        info = {"gpsi": self.network.gpsi(session.ue), "appId": "game", "comms": [period | volumes]}
        for sent in self._send("af", "applications", end, {"event": "UE_COMM", "ueCommInfos": [info]}):
            self.reports.append(
                Report(AF, sent, (start, end), [(session.holdings[0], start, end)], ("gpsi",))
            )

    def _amf(self):
        plmn = {"mcc": "001", "mnc": "01"}
        for at, ue, cell in self.network.whereabouts:
            event = {"state": {"active": True}, "supi": self.network.supi(ue)}
            if cell is None:
                states = [{"rmState": "DEREGISTERED", "accessType": "3GPP_ACCESS"}]
                self._send(
                    "amf", "mobility", at, event | {"type": "REGISTRATION_STATE_REPORT", "rmInfoList": states}
                )
                continue
            place = {
                "tai": {"plmnId": plmn, "tac": f"{self.network.seed:06x}"},
                "ncgi": {"plmnId": plmn, "nrCellId": f"{cell:09}"},
            }
            if wait := self.dice.choice([0, 0, 60_000]):  # the AMF tells later where it last saw the UE
                place["ueLocationTimestamp"] = self._stamp("amf", at)
            self._send(
                "amf",
                "mobility",
                at + wait,
                event | {"type": "LOCATION_REPORT", "location": {"nrLocation": place}},
            )
