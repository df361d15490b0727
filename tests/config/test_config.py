"""The configuration file: what it means, however it is saved, and what is said when it is wrong."""

import re
from pathlib import Path

import pytest

from bridge.config.loader import load
from bridge.config.settings import Section, Settings
from bridge.errors import BadConfiguration
from bridge.models.shapes import models_of, shape_of
from tests.support import openapi
from tests.support.world import ROOT

HEAD = """\
secret: a secret that only the tests know
sbi: {public_url: "http://bridge:8080/"}
kafka: {bootstrap_servers: "a:9092, b:9092"}
producers:
  smf: {service: smf, api_root: "http://smf:8000"}
  af: {service: af, api_root: "http://af:8000"}
subscriptions:
  one:
"""


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "bridge.yaml").write_bytes(text.encode(encoding))
        return load(tmp_path / "bridge.yaml").settings

    return read


@pytest.fixture
def request_of(read):
    return lambda *lines: read(HEAD + "".join(f"    {line}\n" for line in lines)).subscriptions["one"].request


def complaint(call, *arguments):
    with pytest.raises(BadConfiguration) as caught:
        call(*arguments)
    return str(caught.value)


def test_defaults_are_those_of_the_contract(read):
    settings = read(HEAD + "    {producer: smf, implicit: true}")
    assert (str(settings.sbi.listen), str(settings.admin.listen)) == ("0.0.0.0:8080", "127.0.0.1:9090")
    assert (settings.sbi.public_url, settings.sbi.http2) == ("http://bridge:8080", True)
    assert list(map(str, settings.kafka.bootstrap_servers)) == ["a:9092", "b:9092"]
    assert (settings.kafka.topic_prefix, settings.spool.enabled, settings.spool.after) == ("sbi", True, 0.25)
    smf = settings.producers["smf"]
    assert (smf.http, smf.dialect, smf.validation, smf.check_every) == ("2", "standard", "lenient", 30)


def test_short_form_supplies_the_obvious_and_nothing_else(request_of):
    assert request_of("producer: smf", "events: [PDU_SES_EST, UP_PATH_CH, QOS_MON]") == {
        "anyUeInd": True,
        "eventSubs": [
            {"event": "PDU_SES_EST"},
            {"event": "UP_PATH_CH", "dnaiChgType": "EARLY_LATE"},
            {"event": "QOS_MON"},
        ],
        "supportedFeatures": "14",
    }
    assert request_of("producer: af", "events: [UE_COMM]") == {
        "eventsSubs": [{"event": "UE_COMM", "eventFilter": {"anyUeInd": True}}],
        "eventsRepInfo": {"notifMethod": "ON_EVENT_DETECTION"},
        "suppFeat": "4",
    }


@pytest.mark.parametrize(
    ("attributes", "beside", "mask"),
    [
        ("", "", "0"),
        ("ImmeRep: true,", "", "400"),
        ("notifFlag: DEACTIVATE,", "", "40"),
        ("", "features: [6, 33]", "100000020"),
        ("supportedFeatures: 00ff,", "", "00ff"),
        ("supportedFeatures: null,", "", None),
        ("", "send_features: false", None),
    ],
)
def test_feature_mask_is_worked_out_overridden_or_left_out(request_of, attributes, beside, mask):
    request = request_of(
        "producer: smf", beside, f"request: {{{attributes} anyUeInd: true, eventSubs: [{{event: PLMN_CH}}]}}"
    )
    assert request.get("supportedFeatures") == mask


def test_digits_and_dates_keep_their_spelling_and_numbers_are_numbers(request_of):
    request = request_of(
        "producer: smf",
        "request:",
        "  anyUeInd: yes",
        "  snssai: {sst: 01, sd: 000010}",
        "  guami: {plmnId: {mcc: 001, mnc: 01}, amfId: 1e5000}",
        "  expiry: 2040-01-31 12:00:00Z",
        "  notifMethod: periodic",
        "  repPeriod: 2m",
        "  eventSubs: [{event: ' pdu ses-Est '}]",
    )
    assert request == {
        "anyUeInd": True,
        "snssai": {"sst": 1, "sd": "000010"},
        "guami": {"plmnId": {"mcc": "001", "mnc": "01"}, "amfId": "1e5000"},
        "expiry": "2040-01-31T12:00:00Z",
        "notifMethod": "PERIODIC",
        "repPeriod": 120,
        "eventSubs": [{"event": "PDU_SES_EST"}],
        "supportedFeatures": "4",
    }


@pytest.mark.parametrize(
    ("service", "file", "name"),
    [("smf", openapi.SMF, "NsmfEventExposure"), ("af", openapi.AF, "AfEventExposureSubsc")],
)
def test_every_attribute_of_the_request_is_available(service, file, name):
    openapi.require()
    listed = openapi.document("rel18", file)["components"]["schemas"][name]["properties"].keys()
    assert listed - shape_of(models_of(service).REQUEST).attributes.keys() <= {
        "notifId",
        "notifUri",
        "subId",
        "eventNotifs",
    }


@pytest.mark.parametrize(
    ("producer", "attributes", "line", "words"),
    [
        ("smf", ["eventSubs: [{event: PLMN_CH}]"], 10, "needs a target"),
        (
            "smf",
            ["supi: imsi-00101", "anyUeInd: true", "eventSubs: [{event: PLMN_CH}]"],
            12,
            "one UE target only",
        ),
        (
            "smf",
            ["anyUeInd: true", "pduSeId: 5", "eventSubs: [{event: PLMN_CH}]"],
            12,
            "needs the supi or gpsi",
        ),
        (
            "smf",
            ["anyUeInd: true", "eventSubs:", "- event: PLMN_CH", "- event: UP_PATH_CH"],
            14,
            "needs dnaiChgType",
        ),
        ("smf", ["anyUeInd: true", "eventSubs: [{event: DDDS}]"], 12, "needs dddTraDescriptors"),
        (
            "smf",
            ["anyUeInd: true", "notifMethod: PERIODIC", "eventSubs: [{event: QOS_MON}]"],
            12,
            "needs repPeriod",
        ),
        ("smf", ["anyUeInd: true", "eventSubs: [{event: PDU_SES_ETS}]"], 12, "did you mean 'PDU_SES_EST'"),
        (
            "smf",
            ["anyUeInd: true", "immRep: true", "eventSubs: [{event: PLMN_CH}]"],
            12,
            "did you mean 'ImmeRep'",
        ),
        ("smf", ["anyUeInd: true", "expiry: 2040-01-31", "eventSubs: [{event: PLMN_CH}]"], 12, "with a zone"),
        (
            "smf",
            ["anyUeInd: true", "notifUri: http://x", "eventSubs: [{event: PLMN_CH}]"],
            12,
            "is not configured",
        ),
        ("smf", ["anyUeInd: true", "sampRatio: 1.5", "eventSubs: [{event: PLMN_CH}]"], 12, "integer"),
        ("smf", ["anyUeInd: true", "snssai: {sst: 256}", "eventSubs: [{event: PLMN_CH}]"], 12, "255"),
        ("smf", ["supi: 001010000000001", "eventSubs: [{event: PLMN_CH}]"], 11, "starts with its type"),
        ("smf", ["anyUeInd: true", "eventSubs: []"], 12, "at least 1"),
        (
            "af",
            ["eventsRepInfo: {}", "eventsSubs: [{event: UE_COMM, eventFilter: {}}]"],
            12,
            "exactly one of supis",
        ),
        ("af", ["eventsSubs: [{event: UE_COMM, eventFilter: {anyUeInd: true}}]"], 10, "needs eventsRepInfo"),
    ],
)
def test_request_that_breaks_the_rules_names_its_line(request_of, producer, attributes, line, words):
    message = complaint(
        request_of, f"producer: {producer}", "request:", *(f"  {text}" for text in attributes)
    )
    assert f"line {line}:" in message
    assert words in message


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (
            "public_url",
            "publicurl",
            "line 2: sbi.publicurl: unknown key 'publicurl'; did you mean 'public_url'?",
        ),
        ("kafka:", "sbi: {}\nkafka:", "line 3: sbi: is repeated; it is also on line 2"),
        ("secret: a secret that only the tests know\n", "", "secret: is required"),
        ("a secret that only the tests know", "${NOT_SET_ANYWHERE}", "NOT_SET_ANYWHERE is not set"),
        ("a secret that only the tests know", '""', "is empty"),
        ('"http://bridge:8080/"', "${URL}", "put quotes around"),
        ('"http://bridge:8080/"', "bridge", "expected a URL"),
        ("a:9092,", "PLAINTEXT://a:9092,", "with no scheme"),
        ("a:9092,", "a,", "the port is missing"),
        ("service: smf,", "check_every: 30,", "line 5: producers.smf.check_every: expected a duration"),
        ("service: smf,", "dialect: OIA,", "did you mean 'oai'"),
        ("service: smf,", "oauth2: nrf,", "needs a token_url, or the `nrf` section"),
        ("service: smf,", "tls: {ca: nowhere.pem},", "nowhere.pem: No such file"),
        ("producer: smf", "producer: smf1", "line 9: subscriptions.one.producer: unknown producer 'smf1'"),
        ("[PLMN_CH]", "[PLMN_CH, UE_COMM]", "UE_COMM is an event of `service: af` or `nef`"),
        ("[PLMN_CH]", "[DDDS]", "write it out under `request`"),
        ("[PLMN_CH]", "[PLMN_CH], implicit: true", "exactly one of"),
        ("  one:", "  a/b:", "a name has up to 100"),
        ("  one:", "  one:\xa0x:\n   a: b: c", "no-break space"),
        ("  one:", "\tone:", "not tabs"),
    ],
)
def test_mistake_gets_a_message_that_names_the_cause(read, old, new, words):
    message = complaint(read, (HEAD + "    {producer: smf, events: [PLMN_CH]}").replace(old, new))
    assert words in message
    assert "only the tests know" not in message


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_result_is_the_same_however_the_file_is_saved(read, encoding, newline):
    text = f"# café\n{HEAD}    producer: smf\n    events: [PDU_SES_EST]\n"
    assert read(text.replace("\n", newline), encoding) == read(text)


def test_file_that_is_not_a_configuration_is_named_as_such(read):
    assert "is empty" in complaint(read, "# nothing\n")
    assert "line 1: not utf-8 text" in complaint(read, f"# café\n{HEAD}", "cp1252")
    assert "contains itself" in complaint(read, "a: &a [*a]")
    assert "cannot read" in complaint(load, Path("nowhere.yaml"))


def test_values_come_from_the_environment_and_from_files_and_stay_text(read, tmp_path, monkeypatch):
    monkeypatch.setenv("FIRST", "a: [b, ${c}")
    monkeypatch.setenv("EMPTY", "")
    (tmp_path / "old").write_text("from, a file\n")
    secrets = '["${FIRST}", "${file:old}", "${EMPTY:-default}", "$${literal}"]'
    settings = read(
        HEAD.replace("a secret that only the tests know", secrets) + "    {producer: smf, implicit: true}"
    )
    assert settings.secrets == ["a: [b, ${c}", "from, a file", "default", "${literal}"]
    assert "default" not in repr(settings.secret)


def test_anchors_and_merges_work(read):
    text = HEAD.replace("  smf: {", "  smf: &usual {dialect: oai, ").replace("af: {", "af: {<<: *usual, ")
    af = read(text + "    {producer: smf, implicit: true}").producers["af"]
    assert (af.service, af.dialect) == ("af", "oai")


def test_alternative_addresses_are_offered_by_kind(read):
    text = HEAD.replace("sbi: {", 'sbi: {alt_addresses: [192.0.2.1, "2001:db8::1", b.example], ')
    request = read(text + "    {producer: smf, events: [PLMN_CH]}").subscriptions["one"].request
    offered = [request[f"altNotif{kind}"] for kind in ("Ipv4Addrs", "Ipv6Addrs", "Fqdns")]
    assert offered == [["192.0.2.1"], ["2001:db8::1"], ["b.example"]]


def test_reference_names_every_key():
    def sections(cls):
        return [found for child in cls.__subclasses__() for found in (child, *sections(child))]

    assert Settings in sections(Section)
    keys = {
        field.alias or name for section in sections(Section) for name, field in section.model_fields.items()
    }
    quoted = " ".join(re.findall(r"`([^`\n]+)`", (ROOT / "docs" / "configuration.md").read_text()))
    assert keys - set(re.findall(r"\w+", quoted)) == set()
