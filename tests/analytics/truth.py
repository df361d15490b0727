"""One simulated run with known answers. It has an SMF restart, reused ids and addresses, and duplicates."""

import asyncio
import time
from collections import Counter
from dataclasses import dataclass, field

from bridge.models.times import to_text
from bridge.sandbox.nrf import SimulatedNrf
from bridge.sandbox.waiting import free_port, until

SLICES = ({"sst": 1, "sd": "00000a"}, {"sst": 2, "sd": "000002"})
UES = 20


@dataclass
class Truth:
    bridge: object = None
    open_sessions: Counter = field(default_factory=Counter)  # by sst and sd
    end_reasons: Counter = field(default_factory=Counter)
    durations: list = field(default_factory=list)  # of those that were released
    bytes: Counter = field(default_factory=Counter)  # by SUPI, sst and source
    most_ues: dict = field(default_factory=dict)  # at one time, by sst and sd
    stays: list = field(default_factory=list)  # of the first UE: area, cell, and whether it is over


def supi(ue):
    return f"imsi-00101{ue:010}"


class Run:
    def __init__(self, world):
        self.world, self.truth = world, Truth()

    async def play(self, **settings):
        world = self.world
        self.smf, self.totals, self.upf, self.amf = [
            await world.producer(s) for s in ("smf", "smf", "upf", "amf")
        ]
        nrf = await world.start(SimulatedNrf())
        nrf.validity, instance = 1, nrf.add(self.smf, recoveryTime=to_text(1000), load=40)
        sessions = {"events": ["PDU_SES_EST", "PDU_SES_REL"], "features": [7]}
        bridge = self.truth.bridge = await world.bridge(
            {
                "smf": {"discover": {}, "check_every": "1h"},
                "coresim": {"api_root": self.totals.root, "dialect": "coresim", "check_every": "200ms"},
                "upf": {"service": "upf", "api_root": self.upf.root},
                "amf": {"service": "amf", "api_root": self.amf.root},
            },
            {
                "sessions": {"producer": "smf", **sessions},
                "totals": {
                    "producer": "coresim",
                    "events": [*sessions["events"], "QOS_MON"],
                    "features": [7],
                },
                "usage": {"producer": "upf", "events": ["USER_DATA_USAGE_MEASURES"]},
                "mobility": {"producer": "amf", "events": ["LOCATION_REPORT"]},
            },
            nrf={"api_root": nrf.root, "watch": {"nf_types": ["SMF"], "every": "1s"}},
            kafka={
                "schema_registry": {"serve": f"127.0.0.1:{free_port()}"},
                "derived_topics": ["usage", "feed"],
            },
            **settings,
        )
        await bridge.subscribed()
        past = int(time.time()) - 1000
        await asyncio.gather(*(self._before_the_restart(ue, past) for ue in range(UES)))
        await self._running_totals(past)
        await self._moves(past)

        for producer in (self.smf, self.totals):
            producer.subscriptions.clear()
        nrf.profiles[instance]["recoveryTime"] = to_text(2000)
        await until(lambda: self.smf.subscriptions and self.totals.subscriptions, "the subscriptions again")
        await bridge.subscribed()
        for ue in range(UES - 2):  # two never come back, and the others take their old numbers
            await self._begin(self.smf, ue, int(time.time()) + 40 + 12 * ue, f"10.45.0.{ue}")
            self.truth.open_sessions[SLICES[ue % 2]["sst"], SLICES[ue % 2]["sd"].upper()] += 1
        self.truth.most_ues = {(1, "00000A"): UES // 2 + 1, (2, "000002"): UES // 2}
        nrf.profiles[instance]["load"] = 0
        await world.read("nrf.nf-status", 1, lambda record: record["load"] == 0)
        await bridge.drained()
        for topic in ("smf.pdu-ses-est", "smf.pdu-ses-rel", "usage", "feed", "amf.location-report"):
            copies = world.messages(topic)[::3]
            await world.produce(topic, *(m.value() for m in copies), keys=[m.key() for m in copies])
        return self.truth

    async def _send(self, producer, at, event):
        assert await producer.notify(event | {"timeStamp": to_text(at)}) == [204]

    async def _begin(self, producer, ue, at, address, name="PDU_SES_EST"):
        session = {"pduSeId": 1, "dnn": "internet", "pduSessType": "IPV4", "ipv4Addr": address}
        await self._send(producer, at, {"event": name, "supi": supi(ue), "snssai": SLICES[ue % 2], **session})

    async def _end(self, producer, ue, began, at, address):
        await self._begin(producer, ue, at, address, "PDU_SES_REL")
        self.truth.end_reasons["RELEASED"] += 1
        self.truth.durations.append(at - began)

    async def _measure(self, ue, at, address, kilobytes):
        volumes = {"volumeMeasurement": {"ulVolume": f"{kilobytes} kB", "dlVolume": "1.5 MB"}}
        item = {"eventType": "USER_DATA_USAGE_MEASURES", "ueIpv4Addr": address, "startTime": to_text(at - 5)}
        await self._send(self.upf, at, item | {"userDataUsageMeasurements": [volumes]})
        self.truth.bytes[supi(ue), 1 + ue % 2, "upf.user-data-usage-measures"] += kilobytes * 1000 + 1_500_000

    async def _before_the_restart(self, ue, past):
        """Two sessions under one pduSeId. The second has the address of its neighbour's first."""
        first, second, began = f"10.45.0.{ue}", f"10.45.0.{(ue + 1) % UES}", past + 7 * ue
        await self._begin(self.smf, ue, began, first)
        await self._measure(ue, began + 10, first, 9 + ue)
        await self._end(self.smf, ue, began, began + 100 + 5 * ue, first)
        await self._begin(self.smf, ue, past + 400 + 9 * ue, second)
        await self._measure(ue, past + 700, second, 700 + ue)
        self.truth.end_reasons["PRODUCER_RESTARTED"] += 1

    async def _running_totals(self, past):
        """The second session starts above the first's last total, so no fall reveals the new count."""
        for began, totals in ((past, (100, 250, 300)), (past + 100, (400, 450))):
            await self._begin(self.totals, 90, began, "10.46.0.1")
            for step, total in enumerate(totals, 1):
                report = {"Usage Report": {"Volume": {"Uplink": total, "Downlink": 10 * total}}}
                event = {"event": "QOS_MON", "supi": supi(90), "pduSeId": 1, "customized_data": report}
                await self._send(self.totals, began + step, event)
            self.truth.bytes[supi(90), 1, "smf.qos-mon"] += 11 * totals[-1]
            if began == past:
                await self._end(self.totals, 90, began, began + 50, "10.46.0.1")
        self.truth.end_reasons["FEED_LOST"] += 1

    async def _moves(self, past):
        plmn = {"mcc": "001", "mnc": "01"}
        for step, (tac, cell) in enumerate([("00000a", 1), ("00000a", 1), ("00000a", 2), ("00000b", 3)]):
            place = {"tai": {"plmnId": plmn, "tac": tac}, "ncgi": {"plmnId": plmn, "nrCellId": f"{cell:09}"}}
            report = {"type": "LOCATION_REPORT", "state": {"active": True}, "supi": supi(0)}
            await self._send(self.amf, past + step, report | {"location": {"nrLocation": place}})
        self.truth.stays = [
            ("00000A", "000000001", 1),
            ("00000A", "000000002", 1),
            ("00000B", "000000003", 0),
        ]
