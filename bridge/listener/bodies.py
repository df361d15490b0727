"""What a notification's body may be: its media type, its encoding and its size."""

import zlib
from collections.abc import Iterator

from bridge.errors import Problem

_PIECE = 65_536
_GZIP = 16 + zlib.MAX_WBITS
_MAX_MEMBERS = 10_000


def congested(detail: str) -> Problem:
    return Problem(503, "NF_CONGESTION", detail, headers=[("retry-after", "1")])


def too_large(limit: int) -> Problem:
    return Problem(413, None, f"the body is larger than {limit} bytes")


def encoding_of(header: str | None) -> str | None:
    """None, "gzip", or the name of an encoding that `check_form` refuses."""
    name = (header or "").strip().lower()[:100]
    return {"": None, "identity": None, "x-gzip": "gzip"}.get(name, name)


def check_form(media_type: str | None, encoding: str | None) -> None:
    if (media_type or "").partition(";")[0].strip().lower() != "application/json":
        raise Problem(415, "UNSUPPORTED_MEDIA_TYPE", "the body must be application/json")
    if encoding not in (None, "gzip"):
        accepted = [("accept-encoding", "gzip")]
        raise Problem(415, "UNSUPPORTED_MEDIA_TYPE", "the only encoding is gzip", headers=accepted)


def gunzip(packed: bytes, limit: int) -> Iterator[bytes]:
    """Inflate piece by piece, and stop at the limit. A gzip file may hold several members."""
    position = size = 0
    try:
        for _ in range(_MAX_MEMBERS):
            inflater = zlib.decompressobj(_GZIP)
            while not inflater.eof:
                piece = packed[position : position + 4096]
                part = inflater.decompress(piece, _PIECE)
                if not part and not piece and not inflater.eof:
                    raise zlib.error("it is cut short")
                position += len(piece) - len(
                    inflater.unused_data if inflater.eof else inflater.unconsumed_tail
                )
                if (size := size + len(part)) > limit:
                    raise too_large(limit)
                yield part
            if position == len(packed):
                return
        raise zlib.error("it has too many members")
    except zlib.error as error:
        raise Problem(400, "INVALID_MSG_FORMAT", f"not valid gzip: {error}") from None
