"""The bodies. All bodies of one workload differ only in their digits."""

import itertools
import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from aiokafka.partitioner import murmur2

from bridge.services import APIS

PARTITIONS = 6
SENDERS, IN_FLIGHT = 2, 200  # as an SMF sends: so many requests at once, on so many HTTP/2 connections
_KINDS = ("pdu-ses-est", "pdu-ses-rel", "up-path-ch", "qos-mon", "rat-ty-ch", "ac-ty-ch")
TOPICS = (*(f"smf.{kind}" for kind in _KINDS), "upf.user-data-usage-measures", "usage")
Event = dict[str, Any]


def _event(name: str, imsi: str, **attributes: object) -> Event:
    ue = {"supi": f"imsi-{imsi}", "gpsi": f"msisdn-999{imsi[-9:]}"}
    session = {"pduSeId": 5, "dnn": "internet", "snssai": {"sst": 1, "sd": "000001"}}
    return {"event": name, "timeStamp": f"2025-01-15T12:00:00.{imsi[-3:]}Z", **ue, **session, **attributes}


def _established(imsi: str, index: int) -> Event:
    return _event("PDU_SES_EST", imsi, pduSessType="IPV4", ipv4Addr=f"10.45.1{imsi[-4:-2]}.1{imsi[-2:]}")


def _mixed(imsi: str, index: int) -> Event:
    return [
        _established(imsi, index),
        _event("PDU_SES_REL", imsi, pduSessType="IPV4"),
        _event("UP_PATH_CH", imsi, dnaiChgType="LATE", sourceDnai="edge-a", targetDnai="edge-b"),
        _event("QOS_MON", imsi, ulDelays=[4, 5], dlDelays=[6, 7]),
        _event("RAT_TY_CH", imsi, ratType="NR"),
        _event("AC_TY_CH", imsi, accType="3GPP_ACCESS"),
    ][index % len(_KINDS)]


def _oai(imsi: str, index: int) -> Event:
    """Its time, SUPI, slice and address all need repair."""
    event = _established(imsi, index)
    del event["gpsi"]
    wrong = {
        "timeStamp": f"3945931{imsi[-3:]}",
        "supi": imsi.lstrip("0"),
        "snssai": {"sst": 1, "sd": "16777215"},
    }
    return {"adIpv4Addr": event.pop("ipv4Addr"), **event, **wrong}


def _measured(imsi: str, index: int) -> Event:
    volumes = {
        "ulVolume": f"1{imsi[-2:]} kB",
        "dlVolume": f"9{imsi[-3:]} kB",
        "ulNbOfPackets": 120,
        "dlNbOfPackets": 950,
    }
    return {
        "eventType": "USER_DATA_USAGE_MEASURES",
        "startTime": "2025-01-15T11:59:00Z",
        "timeStamp": f"2025-01-15T12:00:00.{imsi[-3:]}Z",
        "supi": f"imsi-{imsi}",
        "ueIpv4Addr": f"10.45.1{imsi[-4:-2]}.1{imsi[-2:]}",
        "userDataUsageMeasurements": [{"volumeMeasurement": volumes}],
    }


def _partition(imsi: str) -> int:
    return int(murmur2(f"imsi-{imsi}".encode()) & 0x7FFFFFFF) % PARTITIONS


@dataclass(frozen=True)
class Workload:
    name: str
    events: int  # in a request
    event: Callable[[str, int], Event]
    dialect: str = "standard"
    transport: str = "best"  # HTTP/2 where the server has it; or "1.1"; or "1.1, closing" after each request
    in_flight: int = IN_FLIGHT

    def bodies(self, sender: int) -> Iterator[bytes]:
        """Single events take the partitions in turn, so that all are always in use."""
        imsis = (f"00101{sender}{number:09}" for number in itertools.count())
        if self.events == 1:
            everyone, turns = imsis, itertools.cycle(range(PARTITIONS))
            imsis = (next(n for n in everyone if _partition(n) == turn) for turn in turns)
        while True:
            events = [self.event(next(imsis), index) for index in range(self.events)]
            api = APIS["upf" if "eventType" in events[0] else "smf"]
            yield json.dumps(
                {api.notif_id_at: self.dialect, api.events_at: events}, separators=(",", ":")
            ).encode()


ONE = Workload("1 event", 1, _established)
FIFTY = Workload("50 events", 50, _established)
MIX = Workload("6 kinds of event", 6, _mixed)
REPAIR = Workload("1 event to repair", 1, _oai, "oai")
REPAIR_FIFTY = Workload("50 events to repair", 50, _oai, "oai")
ONE_HTTP1 = Workload("1 event, HTTP/1.1", 1, _established, transport="1.1")
ONE_CLOSING = Workload("1 event, a connection each", 1, _established, transport="1.1, closing")
ONE_AT_A_TIME = Workload("1 event, one request in flight", 1, _established, in_flight=1)
ONE_TLS = Workload("1 event, TLS", 1, _established)
USAGE = Workload("1 usage report", 1, _measured)
USAGE_FIFTY = Workload("50 usage reports", 50, _measured)
