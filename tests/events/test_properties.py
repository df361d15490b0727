"""Seeded random events: valid ones arrive whole, and broken ones obey the two laws."""

import copy
import io
import json
import random

import fastavro
import pytest

from bridge.avro import catalog
from bridge.avro.framing import read_single_object
from bridge.errors import Problem
from bridge.services import APIS
from tests.support import laws, openapi
from tests.support.decoding import decode, row
from tests.support.examples import Maker, event_names, full_events, name_of, notification

pytestmark = pytest.mark.slow
RELEASES = ("rel16", "rel17", "rel18")
ODD = [
    None,
    True,
    0,
    -1,
    1.5,
    2**31,
    2**64,
    1e300,
    "",
    "7",
    "true",
    "x",
    "\ud800",
    "1736942400",
    "001010000000001",
]
ODD += ["2025-01-15T12:00:00", [], {}, [None], [[]], [1, 2], {"x": {"y": []}}]
# A column may be null, so what is missing is no fault here. Only what is present must be valid.
ABOUT_PRESENCE = {"required", "anyOf", "oneOf", "not", "minItems"}
EVERY_EVENT = pytest.mark.parametrize(
    ("api", "event"), full_events(), ids=[f"{api}-{name_of(event)}" for api, event in full_events()]
)


@pytest.fixture(params=[5, pytest.param(1, marks=pytest.mark.long)], ids=["a-fifth", "all"])
def seeds(request):
    """Gives the first seeds of so many. `make model` runs them all."""
    return lambda count: range(count // request.param)


def places(value):
    for key in value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
        yield value, key
        yield from places(value[key])


def mutated(event, dice):
    event = copy.deepcopy(event)
    for _ in range(dice.randint(1, 4)):
        choices = [
            (p, k) for p, k in places(event) if p is not event or k not in ("event", "eventType", "type")
        ]
        parent, key = dice.choice(choices) if choices else (event, "timeStamp")
        old = parent[key] if choices else None
        match dice.randrange(6):
            case 0 if choices:
                del parent[key]
            case 1:
                parent[key] = [old]
            case 2:
                parent[key] = old[0] if isinstance(old, list) and old else str(old)
            case 3 if isinstance(parent, dict):
                parent[dice.choice(["x", "a/b", "~", "", "\udfff", "eventId"])] = copy.deepcopy(
                    dice.choice(ODD)
                )
            case _:
                parent[key] = copy.deepcopy(dice.choice(ODD))
    return event


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("api", APIS.values(), ids=APIS)
def test_valid_events_arrive_with_no_deviation_and_every_value_intact(api, release, seeds):
    openapi.require()
    names = event_names(api, release)
    assert names or (api.name, release) in (("upf", "rel16"), ("upf", "rel17"))
    for name in names:
        for seed in seeds(25):
            event = Maker(release, random.Random(f"{name}{seed}"), fullness=0.3 + seed % 3 / 4).event(
                api, name
            )
            openapi.check(event, api.openapi_file, api.event_type, release)
            record = row(event, api.name)
            assert (record["deviations"], record["extensions"]) == ({}, {}), (name, seed)
            laws.nothing_lost(event, record)
            laws.nothing_invented(event, record)


@EVERY_EVENT
def test_broken_events_lose_nothing_and_invent_nothing(api, event, seeds):
    for seed in seeds(100):
        sent = mutated(event, random.Random(seed))
        record = row(sent, api)
        laws.nothing_lost(sent, record)
        laws.nothing_invented(sent, record)


@EVERY_EVENT
def test_columns_of_broken_events_are_valid_by_the_openapi(api, event, seeds):
    openapi.require()
    description = APIS[api]
    openapi.check(event, description.openapi_file, description.event_type)
    for seed in seeds(20):
        record = row(mutated(event, random.Random(seed)), api, dialect=("standard", "oai")[seed % 2])
        columns = laws.columns_as_json(record, description.name_at)
        found = openapi.errors(columns, description.openapi_file, description.event_type)
        assert [(e.json_path, e.message) for e in found if e.validator not in ABOUT_PRESENCE] == []


@EVERY_EVENT
def test_strict_refuses_exactly_what_lenient_lists(api, event):
    for seed in range(30):
        sent = mutated(event, random.Random(seed))
        if row(sent, api)["deviations"]:
            with pytest.raises(Problem):
                row(sent, api, strict=True)
        else:
            assert row(sent, api, strict=True)["deviations"] == {}


@EVERY_EVENT
def test_any_bytes_give_records_or_a_400(api, event):
    body, dice = json.dumps(notification(api, event, ackUri="http://smf/a")).encode(), random.Random(1)
    pieces = [
        b"",
        b"\xff",
        b"\0",
        b'"',
        b"{",
        b"]",
        b",",
        b"\\u",
        b"\\ud800",
        b"null",
        b"e999",
        b"-",
        b'"":0,',
    ]
    for _ in range(200):
        at = dice.randrange(len(body))
        broken = body[:at] + dice.choice(pieces) + body[at + dice.choice([0, 1, 9]) :]
        try:
            records = decode(broken, "smf" if api == "upf" else api).records
        except Problem as problem:
            assert problem.status == 400
        else:
            assert all(read_single_object(record.value)["eventId"] for record in records)


def random_value(kind, dice, records):
    kind = records.get(kind, {"type": kind}) if isinstance(kind, str) else kind
    if isinstance(kind, list):
        return random_value(kind[1], dice, records) if dice.random() < 0.7 else None
    match kind["type"]:
        case "record":
            return {field["name"]: random_value(field["type"], dice, records) for field in kind["fields"]}
        case "array":
            return [random_value(kind["items"], dice, records) for _ in range(dice.choice([0, 1, 2]))]
        case "map":
            return {f"/é{n}": random_value("string", dice, records) for n in range(dice.choice([0, 1, 70]))}
    return dice.choice(
        {
            "string": ["", "é\U0001f4e1", "x" * 63, "x" * 64, "x" * 8191, "x" * 8192],
            "bytes": [b"", b"\0\xff"],
            "long": [
                0,
                -1,
                63,
                64,
                -65,
                8191,
                8192,
                2**31,
                2**63 - 1,
                -(2**63),
                dice.getrandbits(dice.randrange(64)),
            ],
            "double": [0.0, -0.0, 1e308, dice.random()],
            "boolean": [True, False],
        }[kind["type"]]
    )


@pytest.mark.parametrize("name", catalog.files())
def test_specialised_writer_gives_the_bytes_of_fastavro(name):
    schema, dice = catalog.for_topic(catalog.topic_of(name)), random.Random(name)
    nodes = [parent[key] for parent, key in places(schema.definition)]
    records = {
        node["name"]: node for node in nodes if isinstance(node, dict) and node.get("type") == "record"
    }
    for _ in range(60):
        value, expected = random_value(schema.definition, dice, records), io.BytesIO()
        fastavro.schemaless_writer(expected, schema.parsed, value)
        assert schema.write(value) == b"\xc3\x01" + schema.fingerprint + expected.getvalue()


@pytest.mark.parametrize("api", APIS.values(), ids=APIS)
def test_valid_events_of_release_19_have_no_deviation_and_lose_nothing(api, seeds):
    openapi.require()
    for name in event_names(api, "rel19"):
        valid = 0
        for seed in seeds(30):
            maker = Maker("rel19", random.Random(f"{name}{seed}"), fullness=0.3 + seed % 3 / 4)
            event = maker.event(api, name)
            if openapi.errors(event, api.openapi_file, api.event_type, "rel19"):
                continue  # some of its choices overlap, so that what fits one may fit two
            valid += 1
            (record,) = decode(notification(api.name, event), api.name, strict=True).records
            assert record.topic == api.topic(name if api.event(name) else "OTHER")
            laws.nothing_lost(event, read_single_object(record.value))
            laws.nothing_invented(event, read_single_object(record.value))
        assert valid >= len(seeds(10)), name


@pytest.mark.parametrize("api", APIS.values(), ids=APIS)
def test_no_attribute_of_a_notification_of_release_19_is_overlooked(api):
    openapi.require()
    defined = openapi.document("rel19", api.openapi_file)["components"]["schemas"][api.notification_type]
    read = {
        api.events_at,
        api.notif_id_at,
        api.uri_at,
        *api.inherited,
        *api.also_kept,
        api.ack_type and "ackUri",
    }
    assert defined["properties"].keys() <= read
