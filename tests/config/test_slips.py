"""Secrets and identities as people type them."""

import pytest

from bridge.config.loader import load
from bridge.config.notes import notes
from bridge.errors import BadConfiguration
from bridge.events.pseudonyms import Pseudonyms
from tests.support.decoding import SUPI, established
from tests.support.examples import notification
from tests.support.world import cli, notif_uri, post, status_becomes

BASE = """\
sbi: {public_url: "http://bridge"}
producers: {smf: {api_root: "http://smf"}}
"""
SECRET, KAFKA = "secret: 0123456789abcdefgh\n", "kafka:\n  bootstrap_servers: k:9092\n"
REFERENCES = [
    *("$PSEUDONYM_SECRET", "$(NAME)", "${UNSET:-${B}}", "${SET:-${B}}", "$${NAME}", "${FROM_KUBERNETES}"),
    *("%NAME%", "{{ .Values.secret }}", "$env:NAME", "<path:secret/bridge#key>", "vault:secret/data/a#b"),
    *("ENC[AES256_GCM,data:abc,type:str]", "@SECRET@", "ref+awssecrets://a/b", "`cat key`"),
]


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.setenv("SET", "0123456789abcdefgh")
    monkeypatch.setenv("FROM_KUBERNETES", "$(NAME)")

    def write(text):
        text += "" if text.startswith("secret") else SECRET
        text += "" if "kafka" in text else KAFKA
        text += "" if "subscriptions" in text else "subscriptions: {}\n"
        (tmp_path / "bridge.yaml").write_text(text + BASE)
        return tmp_path / "bridge.yaml"

    return write


@pytest.mark.parametrize("reference", REFERENCES)
@pytest.mark.parametrize(
    ("form", "named"),
    [
        ("secret: '{}'\n", "secret:"),
        ("secret: [abc, '{}']\n", "secret[1]:"),
        ("pseudonyms: {{secret: '{}'}}\n", "pseudonyms.secret:"),
    ],
)
def test_unexpanded_reference_is_a_flaw(file, reference, form, named):
    (flaw,) = load(file(form.format(reference))).flaws
    assert f"line 1: {named}" in flaw


@pytest.mark.parametrize(
    "secret", ["a$b", "$2b$12$abc", "Zx-9_q", "100%sure", "${SET}", "correct horse", "a{b}c"]
)
def test_ordinary_secret_is_none(file, secret):
    assert load(file(f"secret: '{secret}'\n")).flaws == ()


async def test_check_fails_on_such_a_key_and_run_keeps_it_and_is_unhealthy(world):
    bridge = world.prepare(pseudonyms={"secret": "$PSEUDONYM_SECRET"})
    checked = await cli("check", "-c", bridge.config)
    assert (checked.code, "pseudonyms.secret: is a reference" in checked.err) == (2, True)
    await bridge.start()
    assert (await post(notif_uri(bridge), notification("smf", established()))).status == 204
    assert [r["supi"] for r in await world.read("smf.pdu-ses-est", 1)] == [
        Pseudonyms("$PSEUDONYM_SECRET").of(SUPI)
    ]

    bridge.settings["pseudonyms"]["secret"] = "a real one at last"
    bridge.write()  # which changes no key until the next start
    await status_becomes(bridge, lambda status: "only after a restart" in str(status["warnings"]))
    ran = await cli("status", "-c", bridge.config)
    assert (ran.code, "pseudonyms.secret: is a reference" in ran.out) == (1, True)


@pytest.mark.parametrize(
    "password",
    [
        "!Pa55 word",
        "!Pa55word",
        "&Pa55word",
        "&Pa55 word",
        "#Pa55word",
        "*Pa55word",
        "@Pa55word",
        "!Pa55!word",
        '"Pa55\\word"',
        "Pa55: word",
        "|Pa55word",
        "%Pa55word",
        "'Pa55word",
    ],
)
def test_password_that_yaml_would_misread_is_named_and_not_shown(file, password):
    login = f"  sasl:\n    mechanism: PLAIN\n    username: a\n    password: {password}\n"
    with pytest.raises(BadConfiguration, match=r"line 6: .*password.* single quotes$") as error:
        load(file(KAFKA + login))
    assert "Pa55" not in str(error.value)


@pytest.mark.parametrize(
    "text",
    [
        KAFKA + "  sasl: {mechanism: PLAIN, password: abc,Pa55, username: a}\n",
        "secret:\n  - *Pa55\n",
        "secret: #Pa55\n",
    ],
)
def test_other_places_of_a_secret_are_not_shown_either(file, text):
    with pytest.raises(BadConfiguration, match="single quotes") as error:
        load(file(text))
    assert "Pa55" not in str(error.value)


def test_key_that_yaml_misreads_is_kept_and_an_anchor_that_is_used_is_no_flaw(file):
    loaded = load(file("secret: !Pa55 word\n"))
    assert (loaded.settings.secrets, len(loaded.flaws)) == (["word"], 1)
    assert load(file("secret: &ours abc\npseudonyms: {secret: *ours}\n")).flaws == ()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_file_of_a_secret_is_read_in_its_encoding(file, tmp_path, encoding):
    (tmp_path / "key").write_bytes("0123456789abcdefgh\r\n".encode(encoding))
    loaded = load(file("secret: ${file:key}\n"))
    assert (loaded.settings.secrets, loaded.flaws, list(notes(loaded))) == (["0123456789abcdefgh"], (), [])


@pytest.mark.parametrize(
    ("content", "named"),
    [
        (b"the-first-one\r\nthe-second\n", "several lines"),
        (b"the-first-one, the-second", "[NEW, OLD]"),
        ("key".encode("utf-16-le"), "UTF-16"),
    ],
)
def test_file_with_more_than_a_secret_is_named(file, tmp_path, content, named):
    (tmp_path / "key").write_bytes(content)
    loaded = load(file("secret: ${file:key}\n"))
    assert named in " ".join([*loaded.flaws, *notes(loaded)])
    assert loaded.settings.secrets == [(tmp_path / "key").read_text().strip()]  # as it was released


def test_section_can_be_turned_off(file):
    kafka = load(file(KAFKA + "  tls: false\n  sasl: off\n  schema_registry: no\n")).settings.kafka
    assert (kafka.tls, kafka.sasl, kafka.schema_registry) == (None, None, None)


def one_ue(file, supi):
    request = f"{{supi: '{supi}', eventSubs: [{{event: PLMN_CH}}]}}"
    return load(file(f"subscriptions: {{s: {{producer: smf, request: {request}}}}}\n"))


def test_prefix_of_an_identity_takes_any_case(file):
    assert one_ue(file, SUPI.upper()).settings.subscriptions["s"].request["supi"] == SUPI


@pytest.mark.parametrize("supi", [f"{SUPI},{SUPI}", f"{SUPI} {SUPI}", "nai-a@b; nai-c@d", "imsi-1.01E+12"])
def test_several_identities_in_one_are_named_and_not_shown(file, supi):
    (flaw,) = one_ue(file, supi).flaws
    assert ("request.supi: is not one identity" in flaw, supi in flaw) == (True, False)


def test_a_key_is_suggested_only_if_it_is_close(file):
    with pytest.raises(BadConfiguration, match="did you mean 'oauth2'"):
        load(file("nrf: {api_root: 'http://nrf', oauth: true}\n"))
    with pytest.raises(BadConfiguration, match="'poll'; expected one of http, tls"):
        load(file("nrf: {api_root: 'http://nrf', poll: true}\n"))
