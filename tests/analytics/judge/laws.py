"""Compares the views' rows with a network's truth. Each law yields what breaks it, in words."""

from collections import Counter, defaultdict

from tests.analytics.judge.network import LENGTH
from tests.analytics.judge.telling import AF, SMF, UPF
from tests.analytics.records import NOON

MARGIN = 4000  # nearer than this to a period, the clocks cannot tell whether something lay within it
IDS = ("eventId", "sessionId")


def millis(micros):
    return None if micros is None else round(micros / 1000 - NOON * 1000)


def near(shown, true):
    return shown is true or (None not in (shown, true) and abs(millis(shown) - true) < 1000)


class Case:
    """One network, and its rows of each view."""

    def __init__(self, telling, rows):
        self.telling, self.network, self.rows = telling, telling.network, rows
        by_id = {name: report for report in telling.reports for name in report.sent.usage_ids}
        self.measured = [(by_id[row["eventId"]], row) for row in rows["usage_deltas"]]

    def breaches(self):
        laws = {
            "1: no byte to the wrong UE": self.wrong_bytes,
            "2: bytes are conserved": self.unconserved,
            "3: usage is exact": self.inexact_usage,
            "3: sessions are exact": self.inexact_sessions,
            "3: stays are exact": self.inexact_stays,
            "3: the load adds up": self.inexact_load,
        }
        return [(law, breach) for law, check in laws.items() for breach in check()]

    def wrong_bytes(self):
        network = self.network
        for report, row in self.measured:
            movers = [holding.session for holding, _, _ in report.spans]
            names = [{network.supi(s.ue), network.gpsi(s.ue)} for s in movers]
            claims = row["supi"] is not None or str(row["ue"]).startswith(("imsi", "msisdn"))
            if claims and not all(row["ue"] in its and row["supi"] in (None, row["ue"]) for its in names):
                yield f"{row} was moved by {names}"
            # What is left of a session whose events were lost may look just like its UE's previous one.
            mistakable = any(session.hurt for session in movers)
            if row["sst"] not in (None, 9) and {row["sst"]} != {s.sst for s in movers} and not mistakable:
                yield f"{row} was on another slice"
            if "attribution" in row and claims != (row["attribution"] in ("NAMED", "MATCHED")):
                yield f"{row} does not say what it knows"

    def unconserved(self):
        traits, shown = self.network.traits, Counter()
        for row in self.rows["usage_by_ue"]:
            shown[row["source"]] += row["totalBytes"] or 0
        # What one subscription lost, another can fill in only where their periods are plainly the same.
        ragged = traits.twins or traits.second_upf_feed == "unaligned" or traits.upf_style == "totals"
        for source in (UPF, SMF, AF):
            reports = [report for report in self.telling.reports if report.source == source]
            least = most = told(reports)
            if source == SMF:  # a count whose start was missed gives only its growth
                unseen = self.telling.begun_in_a_snapshot
                hurt = {s.ue for s in self.network.sessions if s.hurt or s in unseen}
                least = told(r for r in reports if r.spans[0][0].session.ue not in hurt)
            elif source == UPF and traits.lossy and ragged:
                least = max(
                    told(r for r in reports if r.sent.subscription == name) for name in ("usage", "more")
                )
            if not least <= shown[source] <= most:
                yield f"{source} shows {shown[source]} bytes, and told of {least} to {most}"

    def inexact_usage(self):
        for report, row in self.measured:
            session = report.spans[0][0].session
            rivals = self._rivals(report)
            hurt = any(other.hurt for other, _ in rivals)
            meanwhile = [other for other, within in rivals if within]
            if report.source == AF:
                decided = {other.sst for other in meanwhile} == {session.sst}
            else:
                decided = meanwhile == [session]
            address = report.spans[0][0].address
            if report.source == UPF and address[0] == "mac" and address not in self.telling.named_macs:
                if "supi" not in report.names and not str(row["ue"]).startswith("02-00-"):
                    yield f"{row} should have its MAC address for a name"
            elif (
                decided
                and not hurt
                and (row["supi"], row["sst"]) != (self.network.supi(session.ue), session.sst)
            ):
                yield f"{row} can only be of {session}"

    def _rivals(self, report):
        """Each session that a report could ever be about, and whether it could in that report's period."""
        (own, _, _), (start, end) = report.spans[0], report.period
        if report.source == UPF:
            earlier = [
                r.period[1] for r in self.telling.reports if r.spans[0][0] is own and r.period[1] <= start
            ]
            if (
                self.network.traits.upf_style == "totals"
                and self.network.traits.mishap == "losses"
                and earlier
            ):
                start = own.since  # it also tells what the lost ones did
            lives = [
                (h.session, h.since, h.till)
                for h in self.network.holdings
                if h.address == own.address
                and ("dnn" not in report.names or h.session.dnn == own.session.dnn)
            ]
            start = own.since if self.network.traits.upf_style == "totals" and not earlier else start
        else:
            lives = [
                (s, s.start, s.end or LENGTH)
                for s in self.network.sessions
                if s.ue == own.session.ue and (report.source == AF or s.number == own.session.number)
            ]
        return [(session, since < end + MARGIN and till > start - MARGIN) for session, since, till in lives]

    def inexact_sessions(self):
        network, reasons = self.network, {"released": "RELEASED", "deregistered": "DEREGISTERED", None: None}
        for ue in {session.ue for session in network.sessions}:
            own = [session for session in network.sessions if session.ue == ue]
            rows = [row for row in self.rows["sessions"] if row["ue"] == network.supi(ue)]
            rows.sort(key=lambda row: (row["startTime"], row["endTime"] is None))
            if not any(session.hurt for session in own) and len(rows) != len(own):
                yield f"{len(rows)} sessions of UE {ue}, which had {len(own)}"
            for session in own:
                found = [
                    r for r in rows if r["pduSeId"] == session.number and near(r["startTime"], session.start)
                ]
                if session.how == "killed" and [r for r in found if r["endTime"] is None]:
                    yield f"{found} outlived a restart"
                if any(other.hurt for other in own):
                    continue
                true = (session.dnn, session.sst, reasons[session.how], True)
                shown = [(r["dnn"], r["sst"], r["endReason"], _ends_at(r, session)) for r in found]
                if true not in shown or not (
                    network.traits.fate or all(r.get("startSeen", True) for r in found)
                ):
                    yield f"{found} should be {session}"

    def inexact_stays(self):
        if self.network.traits.fate not in (None, "calm", "repeated snapshots"):
            return
        true, last = [], {}
        for at, ue, cell in self.network.whereabouts:
            if ue in last and last[ue][1] != cell:
                last.pop(ue)[3] = at
            if ue not in last and cell is not None:
                true.append(last.setdefault(ue, [self.network.supi(ue), cell, at, None]))
        shown = sorted(self.rows["ue_locations"], key=lambda row: row["startTime"])
        if len(shown) != len(true):
            yield f"{len(shown)} stays for {len(true)}"
            return
        for row, (supi, cell, start, end) in zip(shown, true, strict=True):
            timely = near(row["startTime"], start) and near(row["endTime"], end)
            if (row["ue"], int(row["cellId"]), timely) != (supi, cell, True):
                yield f"{row} should be {supi, cell, start, end}"

    def inexact_load(self):
        """Against the rows of `sessions` and `usage_deltas`, which the other laws hold to the truth."""
        if "slice_load" not in self.rows:
            return
        shown = {(row["sst"], row["minute"]): row for row in self.rows["slice_load"]}
        for sst in (1, 2):
            sessions = [row for row in self.rows["sessions"] if row["sst"] == sst]
            for minute in range(NOON * 10**6, NOON * 10**6 + (LENGTH - 60_000) * 1000, 60 * 10**6):
                end, row = minute + 60 * 10**6, shown.get((sst, minute), {"sessions": 0, "ues": 0})
                ues = [s["ue"] for s in sessions if s["startTime"] < end <= (s["endTime"] or end)]
                if (row["sessions"], row["ues"]) != (len(ues), len(set(ues))):
                    yield f"{row} should count {ues}"
            moved = sum(r["totalBytes"] for _, r in self.measured if (r["sst"], r["source"]) == (sst, UPF))
            if moved and moved != sum(
                row["totalBytes"] or 0 for (its, _), row in shown.items() if its == sst
            ):
                yield f"the minutes of slice {sst} should add up to {moved} bytes"


def false_completeness(bridge, rows, had_all_come):
    """Law 5. Sessions are held to the truth, and bytes to what the views say when nothing is missed."""
    whole = {(row["sst"], row["minute"]): row for row in had_all_come["slice_load"]}
    for row in rows["slice_load"]:
        start = millis(row["minute"])
        if not 0 <= start < LENGTH - 60_000 or row["sst"] == 9:
            continue
        if not row["complete"]:
            if bridge.is_sound(start):
                yield f"{row} lacks nothing"
            continue
        own, end = [s for s in bridge.network.sessions if s.sst == row["sst"]], start + 60_000
        surely, maybe = (
            [s.ue for s in own if s.start < end - margin and (s.end or LENGTH) > end + margin]
            for margin in (1000, -1000)
        )
        if not (
            len(surely) <= row["sessions"] <= len(maybe) and len({*surely}) <= row["ues"] <= len({*maybe})
        ):
            yield f"{row} should count {surely}"
        true = whole.get((row["sst"], row["minute"]), {}).get("totalBytes")
        # Of two subscriptions with other periods, either may be the one that counts.
        if row["totalBytes"] != true and bridge.network.traits.second_upf_feed != "unaligned":
            yield f"{row} should have {true} bytes"


def _ends_at(row, session):
    """An end that is stamped before its start is moved to the start."""
    return near(row["endTime"], session.end) or (session.end and near(row["endTime"], session.start))


def told(reports):
    """How many bytes some reports tell of, each counted once."""
    spans = defaultdict(list)
    for report in reports:
        for holding, start, end in report.spans:
            for way in (0, 1) if report.whole else (1,):
                spans[holding, way].append((start, end))
    total = 0
    for (holding, way), periods in spans.items():
        reached = 0
        for start, end in sorted(periods):
            total += holding.session.rates[way] * max(0, end - max(start, reached))
            reached = max(reached, end)
    return total


def differences(one, other):
    """Law 4, between two sets of rows that must be the same but for their ids."""
    for view in one.keys() & other.keys():
        ours, theirs = (
            Counter(tuple(item for item in row.items() if item[0] not in IDS) for row in rows[view])
            for rows in (one, other)
        )
        if ours != theirs:
            yield f"{view} has {list(ours - theirs)[:1]} where the other has {list(theirs - ours)[:1]}"
