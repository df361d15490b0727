"""The words in which test_stories.py tells what happened. Times are seconds."""

from collections import Counter

from bridge.models.times import to_text
from tests.analytics.records import NOON, Loss, Sent, micros

PLMN = {"mcc": "001", "mnc": "01"}


def stamp(at):
    return to_text(NOON + at)


def volumes(count, **more):
    return {"volumeMeasurement": {"totalVolume": f"{count} B"}, **more}


class Story:
    """All stories go into one set of files, so each has UEs, addresses and producers of its own."""

    def __init__(self, number):
        self.number, self.items, self.rows = number, [], {}
        self.a, self.b = (f"imsi-00101{number:08}{ue:02}" for ue in (1, 2))
        self.x, self.y = f"10.0.{number}.1", f"10.0.{number}.2"
        self.gpsi, self.subnet = f"msisdn-1{number:010}", f"2001:db8:{number + 1:x}"

    def send(self, service, at, event, feed="main", instance=None, dialect="standard", received=None):
        """An attribute that is None is left out."""
        event = {
            name: value for name, value in ({"timeStamp": stamp(at)} | event).items() if value is not None
        }
        arrival = at + 0.01 if received is None else received
        self.items.append(Sent(service, event, arrival, f"{service}-{self.number}", feed, instance, dialect))

    def _session(self, name, at, supi, address, sst, how, more):
        snssai = sst and {"sst": sst, "sd": f"{self.number:06x}"}
        event = {"event": name, "supi": supi, "pduSeId": 1, "dnn": "internet", "snssai": snssai}
        self.send("smf", at, event | {"ipv4Addr": address} | more, **(how or {}))

    def start(self, at, supi, address=None, sst=1, how=None, **more):
        self._session("PDU_SES_EST", at, supi, address, sst, how, more)

    def release(self, at, supi, address=None, sst=None, how=None, **more):
        self._session("PDU_SES_REL", at, supi, address, sst, how, more)

    def change(self, at, supi, **more):
        self.send("smf", at, {"event": "UE_IP_CH", "supi": supi, **more})

    def report(self, start, end, address, *lines, feed="main", **more):
        lines = [volumes(line) if isinstance(line, int) else line for line in lines]
        event = {"eventType": "USER_DATA_USAGE_MEASURES", "ueIpv4Addr": address, "startTime": stamp(start)}
        self.send("upf", end, event | {"userDataUsageMeasurements": lines} | more, feed)

    def total(self, at, supi, up, down=0):
        report = {"Usage Report": {"Volume": {"Uplink": up, "Downlink": down}}}
        event = {"event": "QOS_MON", "supi": supi, "pduSeId": 1, "customized_data": report}
        self.send("smf", at, event, dialect="coresim")

    def communication(self, start, end, ue, **counts):
        period = {"startTime": stamp(start), "endTime": stamp(end), **counts}
        self.send("af", end, {"event": "UE_COMM", "ueCommInfos": [ue | {"appId": "game", "comms": [period]}]})

    def loss(self, noticed, confirmed, reason):
        restarted = True if reason == "RESTARTED" else None
        self.items.append(Loss(noticed, confirmed, reason, restarted, f"smf-{self.number}", "main"))

    def locate(self, at, supi, cell, **more):
        place = {"tai": {"plmnId": PLMN, "tac": "000001"}, "ncgi": {"plmnId": PLMN, "nrCellId": f"{cell:09}"}}
        report = {"type": "LOCATION_REPORT", "state": {"active": True}, "supi": supi}
        self.send("amf", at, report | {"location": {"nrLocation": place | more}})

    def deregister(self, at, supi):
        states = [{"rmState": "DEREGISTERED", "accessType": "3GPP_ACCESS"}]
        report = {"type": "REGISTRATION_STATE_REPORT", "state": {"active": True}, "supi": supi}
        self.send("amf", at, report | {"rmInfoList": states})

    def nf(self, at, change, load=None):
        row = {
            "receivedAt": micros(at),
            "change": change,
            "nfInstanceId": f"nf-{self.number}",
            "nfType": "SMF",
        }
        self.items.append(("nrf.nf-status", row | {"load": load}))

    def take(self, views):
        """Keep this story's rows, with times in seconds."""
        names = {self.a, self.b, f"{self.number:06X}"} | {
            f"{s}-{self.number}" for s in ("smf", "upf", "af", "nf")
        }
        keys = ("producer", "ue", "nfInstanceId")
        for view, rows in views.items():
            own = [
                row for row in rows if next((row[key] for key in keys if key in row), row.get("sd")) in names
            ]
            times = ("startTime", "endTime", "minute")
            self.rows[view] = [row | {k: row[k] / 1e6 - NOON for k in times if row.get(k)} for row in own]

    def columns(self, view, *names):
        rows = sorted(
            self.rows[view], key=lambda row: [row.get(k) or 0 for k in ("minute", "startTime", "endTime")]
        )
        return [tuple(row[name] for name in names) for row in rows]

    def sessions(self):
        return self.columns("sessions", "startTime", "endTime", "endReason")

    def bytes(self, *by):
        """By UE, or by the columns named."""
        found = Counter()
        for row in self.rows["usage_deltas"]:
            found[tuple(row[name] for name in by) if by else row["ue"]] += row["totalBytes"] or 0
        return found
