"""The conditions in the tables of TS 29.508, 29.517 and 29.564, each from both sides."""

import pytest

from tests.support.decoding import NOON, SUPI, row

WINDOW = {"startTime": NOON, "stopTime": NOON}
FLOW = {"ipTrafficFilter": {"flowId": 1}}
QFI = {"event": "QFI_ALLOC", "dnn": "d", "snssai": {"sst": 1}, "appId": "a"}
PATH = {"event": "UP_PATH_CH", "dnaiChgType": "EARLY", "candidateDnais": ["a"], "candDnaisPrioInd": True}
CORRELATION = {"smfId": "00000000-0000-4000-8000-000000000000", "tfcCorrId": "c", "pduSessionNbr": 1}
SCORE = {"svcExprc": {"mos": 4, "lowerRange": 1, "upperRange": 5}, "timeIntev": WINDOW, **FLOW}
ADDRESS = {"ipv4Addr": "192.0.2.1"}
USAGE = {"eventType": "USER_DATA_USAGE_MEASURES", "ueIpv4Addr": "192.0.2.1"}


def without(value, name):
    return {key: item for key, item in value.items() if key != name}


def af(event, attribute, **item):
    return {"event": event, attribute: [item]}


def comm(ue, **volumes):
    return af(
        "UE_COMM", "ueCommInfos", appId="a", comms=[{"startTime": NOON, "endTime": NOON, **volumes}], **ue
    )


def score(flow, **ues):
    return af("SVC_EXPERIENCE", "svcExprcInfos", svcExpPerFlows=[flow], **ues)


def dispersion(**more):
    return af("DISPERSION", "dispersionInfos", dataUsage={"totalVolume": 1}, **more)


def performance(server):
    return af("PERF_DATA", "perfDataInfos", perfData={}, timeStamp=NOON, asAddr=server)


def collective(*attributes, **ues):
    return af("COLLECTIVE_BEHAVIOUR", "collBhvrInfs", colAttrib=list(attributes), **ues)


def usage(item, event="USER_DATA_USAGE_MEASURES"):
    return USAGE | {"eventType": event, "userDataUsageMeasurements": [item]}


CASES = [
    ("smf", QFI | {"5qi": 9}, []),
    ("smf", QFI | {"qfi": 1, "accessType": "3GPP_ACCESS", "sscMode": "SSC_MODE_1"}, []),
    ("smf", QFI, ["/qfi"]),
    ("smf", QFI | {"qfi": 1, "5qi": 9}, ["/5qi", "/qfi"]),
    ("smf", QFI | {"qfi": 1, "fDescs": ["f"]}, ["/appId", "/fDescs"]),
    ("smf", without(QFI, "appId") | {"qfi": 1}, ["/appId"]),
    ("smf", without(QFI, "appId") | {"qfi": 1, "fDescs": ["f"], "pduSessType": "IPV4"}, []),
    ("smf", without(QFI, "appId") | {"qfi": 1, "fDescs": ["f"], "sscMode": "SSC_MODE_1"}, ["/appId"]),
    ("smf", {"event": "QOS_MON"}, ["/ulDelays"]),
    ("smf", {"event": "QOS_MON", "pdmf": True}, []),
    ("smf", {"event": "UPF_INFO", "upfInfo": {}}, ["/upfInfo/upfId"]),
    ("smf", {"event": "UPF_INFO", "upfInfo": {"upfAddr": {"fqdn": "upf.example"}}}, []),
    ("smf", PATH, []),
    ("smf", PATH | {"dnaiChgType": "LATE"}, ["/candDnaisPrioInd"]),
    ("smf", without(PATH, "candidateDnais"), ["/candidateDnais"]),
    ("smf", {"event": "TRAFFIC_CORRELATION", "trafCorreInfo": CORRELATION | {"easIpAddr": ADDRESS}}, []),
    (
        "smf",
        {
            "event": "TRAFFIC_CORRELATION",
            "trafCorreInfo": CORRELATION | {"easIpAddr": ADDRESS, "easFqdn": "a.bc"},
        },
        ["/trafCorreInfo/easFqdn", "/trafCorreInfo/easIpAddr"],
    ),
    ("af", comm({"supi": SUPI}, ulVol=1), []),
    ("af", comm({"supi": SUPI}), ["/ueCommInfos/0/comms/0/ulVol"]),
    ("af", comm({}, dlVol=1), ["/ueCommInfos/0/supi"]),
    ("af", af("EXCEPTIONS", "excepInfos"), ["/excepInfos/0/exceps", "/excepInfos/0/ipTrafficFilter"]),
    ("af", af("EXCEPTIONS", "excepInfos", exceps=[{"excepId": "X"}], **FLOW), []),
    ("af", score(SCORE, supis=[SUPI]), []),
    ("af", score(SCORE), ["/svcExprcInfos/0/supis"]),
    ("af", score(without(SCORE, "timeIntev"), supis=[SUPI]), ["/svcExprcInfos/0/svcExpPerFlows/0/timeIntev"]),
    ("af", dispersion(ueAddr=ADDRESS, appId="a", dnais=["d"]), []),
    ("af", dispersion(ueAddr=ADDRESS), ["/dispersionInfos/0/appId"]),
    ("af", dispersion(supi=SUPI, dnais=["d"]), ["/dispersionInfos/0/ueAddr"]),
    ("af", performance({"fqdn": "a"}), []),
    ("af", performance({}), ["/perfDataInfos/0/asAddr/ipAddr"]),
    ("af", collective({"ueDest": {}}, noOfUes=3), []),
    ("af", collective({}), ["/collBhvrInfs/0/colAttrib/0/ueDest"]),
    ("upf", USAGE, ["/userDataUsageMeasurements"]),
    ("upf", usage({"appId": "a"}), ["/userDataUsageMeasurements/0/volumeMeasurement"]),
    ("upf", usage({"throughputMeasurement": {}}), []),
    (
        "upf",
        usage({"volumeMeasurement": {}}, "USER_DATA_USAGE_TRENDS"),
        ["/userDataUsageMeasurements/0/throughputStatisticsMeasurement"],
    ),
    ("upf", USAGE | {"eventType": "QOS_MONITORING"}, ["/qosMonitoringMeasurement"]),
    ("upf", USAGE | {"eventType": "TSC_MNGT_INFO"}, ["/tscMngtInfo"]),
]


@pytest.mark.parametrize(("api", "event", "deviations"), CASES)
def test_what_the_text_allows_is_no_deviation_and_what_it_forbids_is(api, event, deviations):
    record = row(event | {"timeStamp": NOON}, api)
    assert (sorted(record["deviations"]), record["extensions"]) == (deviations, {})
    assert record.get("accType") == event.get("accessType")
