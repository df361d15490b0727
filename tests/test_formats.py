"""What was stored in format 1 still opens. The specimens are never regenerated."""

import json
import shutil
import time
from pathlib import Path

from yarl import URL

from bridge.avro import catalog, framing
from bridge.config.loader import load
from bridge.events.tokens import Tokens
from bridge.kafka.progress import Progress
from bridge.subscriptions.planning.evidence import Evidence
from bridge.subscriptions.planning.goal import goal_of, implicit_uri
from bridge.subscriptions.planning.planner import Observed, plan
from bridge.subscriptions.planning.state import Entry, Resource
from bridge.subscriptions.routes import Routes
from tests.support import laws
from tests.support.decoding import SUPI
from tests.support.examples import name_of

SPECIMENS = Path(__file__).parent / "samples" / "format-1"
STORED = json.loads((SPECIMENS / "stored.json").read_text())
SETTINGS = load(SPECIMENS / "bridge.yaml").settings
TOKENS = Tokens(SETTINGS.secrets)


def test_no_released_schema_version_was_dropped():
    assert {
        catalog.history()[bytes.fromhex(name)].as_first_written.fingerprint.hex()
        for name in STORED["fingerprints"]
    } == set(STORED["fingerprints"])


async def test_spool_drains_at_start_up_and_its_records_are_whole(world):
    bridge = world.prepare()
    Path(bridge.settings["spool"]["dir"]).mkdir()
    shutil.copy(SPECIMENS / "spool.db", bridge.settings["spool"]["dir"])
    await bridge.start()
    await bridge.drained()
    for api, event in STORED["events"]:
        (message,) = world.messages(f"{api}.{name_of(event).lower().replace('_', '-')}")
        laws.nothing_lost(event, framing.read_single_object(message.value()))
    assert framing.read_single_object(world.messages("dead-letter")[0].value())["body"] == b"{"


def test_upgrade_leaves_stored_subscriptions_alone_and_can_still_reach_them():
    for entry in map(Entry.model_validate, STORED["entries"]):
        goal, now = goal_of(SETTINGS, entry.subscription, TOKENS.key_id), time.time()
        assert plan(goal, entry, Observed(revision=now, check_at=now + 1), now) is None
        assert Resource.open(TOKENS, entry.resource).url.startswith(goal.source.root)


def test_fields_of_a_later_release_survive_a_rewrite():
    entry = Entry.model_validate(STORED["entries"][0] | {"later": 1})
    assert json.loads(entry.but(serial=2).model_dump_json())["later"] == 1


def test_tokens_that_others_hold_still_open():
    routes = Routes(
        SETTINGS,
        TOKENS,
        {entry["slot"]: Entry.model_validate(entry) for entry in STORED["entries"]},
        Evidence(),
    )
    sources = {name: routes.find(URL(uri).path.encode()) for name, uri in STORED["notifUris"].items()}
    assert [source.subscription for source in sources.values()] == list(sources)
    assert (sources["one-ue"].supi, sources["talk"].service) == (SUPI, "af")
    assert implicit_uri(SETTINGS, "edge") == STORED["notifUris"]["edge"]
    assert TOKENS.open_ack(STORED["ackToken"]).uri == "http://smf.example:8000/acks/1"


def test_committed_ack_progress_is_understood():
    progress = Progress(*STORED["ackProgress"])
    assert [offset for offset in range(10, 15) if progress.begin(offset)] == [10, 12, 14]
