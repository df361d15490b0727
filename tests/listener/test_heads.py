"""Repeated headers are dropped, and nothing else changes, however the bytes are cut up."""

import itertools
import random

import h11
import pytest

from bridge.listener.heads import MOST_DROPPED, Heads

REPEAT = b"content-type: multipart/related; boundary=----Boundary\r\n"
LIKE_A_HEAD = b"POST / HTTP/1.1\r\n" + REPEAT * 3 + b"\r\n"


def request(dice):
    """As it is sent, as it should come out, and its body."""
    body = dice.choice([b"", b"{}", LIKE_A_HEAD, b"\r\n\r\n0\r\n\r\n", dice.randbytes(300)])
    head = b"POST /a HTTP/1.1\r\nHost: x\r\nContent-Type: application/json\r\n"
    if dice.random() < 0.5:
        rest = b"Content-Length: %03d\r\n\r\n%s" % (len(body), body)
    else:
        chunks = b"".join(b"%X;a=b\r\n%s\r\n" % (len(part), part) for part in (body[:9], body[9:]) if part)
        rest = (
            b"Transfer-Encoding: chunked\r\n\r\n"
            + chunks
            + b"0\r\n"
            + dice.choice([b"", b"a: 1\r\n" * 2])
            + b"\r\n"
        )
    return head + REPEAT * dice.choice([0, 1, 70]) + rest, head + rest, body


def bodies(stream):
    """As another parser reads them."""
    while stream:
        parser, body = h11.Connection(h11.SERVER), b""
        parser.receive_data(stream)
        while not isinstance(event := parser.next_event(), h11.EndOfMessage):
            assert event is not h11.NEED_DATA
            body += getattr(event, "data", b"")
        stream = parser.trailing_data[0]
        yield body


@pytest.mark.parametrize("seed", range(5))
def test_pipelined_requests_keep_their_bodies_and_lose_their_repeats(seed):
    dice = random.Random(seed)
    for _ in range(40):
        sent, expected, contents = zip(*(request(dice) for _ in range(5)), strict=True)
        stream, heads = b"".join(sent), Heads()
        cuts = sorted({0, len(stream), *dice.choices(range(len(stream)), k=dice.choice([0, 5, 500]))})
        passed = b"".join(
            piece for start, end in itertools.pairwise(cuts) for piece in heads.filter(stream[start:end])
        )
        assert (passed, heads.unfinished, heads.requests) == (b"".join(expected), 0, 5)
        assert tuple(bodies(passed)) == contents


def test_repeats_count_towards_the_size_only_beyond_their_own_limit():
    heads = Heads()
    list(heads.filter(b"POST / HTTP/1.1\r\n" + REPEAT * (MOST_DROPPED // len(REPEAT))))
    assert heads.unfinished < 100
    list(heads.filter(REPEAT * 1000))
    assert heads.unfinished > 50_000
