"""What an operator is shown of a refusal."""

import pytest

from bridge.config.settings import TokenEndpoint
from bridge.errors import Transient
from bridge.listener.messages import Answer
from bridge.net import oauth
from bridge.net.client import Client
from bridge.net.reply import Reply
from tests.support.quirks import Endpoint


@pytest.mark.parametrize(
    ("body", "shown"),
    [
        (b"bad period\r\n\x1b[2J", ": bad period  [2J"),
        (b"no context for imsi-001010000000001", ": no context for [hidden]"),
        (b"a " * 97 + b"001010000000001", ": " + "a " * 97 + "[hidde…"),
        (b'{"message": "Not implemented 2"}', ": Not implemented 2"),
        (b"<html><title>400 Bad Request</title><body>nginx", ": 400 Bad Request"),
        (b'{"ueIpAddress": {"ipv4Addr": "10.45.0.2"}}', ""),
        (b"\xff\x00\xfe", ""),
        (b"", ""),
    ],
)
def test_text_of_a_refusal_is_scrubbed_and_cut_short(body, shown):
    assert str(Reply(400, {}, body, "http://smf").failure()) == f"answered 400{shown}"


@pytest.mark.parametrize("client_auth", ["form", "basic"])
async def test_issuer_that_quotes_our_request_does_not_reveal_the_secret(client_auth):
    def quoting(call):
        return Answer(400, body=b"refused " + call.body + call.headers.get("authorization", "").encode())

    async with Endpoint(quoting) as issuer:
        login = TokenEndpoint(
            token_url=issuer.root, client_id="a", client_secret="s3 cret", client_auth=client_auth
        )
        with pytest.raises(Transient, match=r"refused .*\[hidden\]") as refusal:
            await oauth.from_endpoint(Client("test"), login, None, 5, "oauth2").token()
    assert "s3" not in str(refusal.value)
