"""What a notification's body may be: its media type, its encoding and its size."""

import zlib
from collections.abc import Iterator, Mapping

from bridge.errors import Problem

SMALL = 100_000  # a body up to this size can be decoded without holding others up
_PIECE = 65_536
_GZIP = 16 + zlib.MAX_WBITS
_MAX_MEMBERS = 10_000


def congested(detail: str) -> Problem:
    return Problem(503, "NF_CONGESTION", detail, headers=[("retry-after", "1")])


class TooLarge(Problem):
    """A body over the limit, which is not even kept as a dead letter."""


def too_large(limit: int) -> Problem:
    return TooLarge(413, None, f"the body is larger than {limit} bytes")


class Body:
    """A notification as it came. It is inflated only as far as it is asked for, and only once."""

    encoding: str | None = None
    _inflating: Iterator[bytes] | None = None
    _problem: Problem | None = None  # that inflating it has met

    def __init__(self, received: bytes, headers: Mapping[bytes, bytes], largest: int) -> None:
        self.received = received
        self.headers = headers
        if named := headers.get(b"content-encoding"):
            self.encoding = encoding_of(named.decode("latin-1"))
            self._inflating = gunzip(received, largest) if self.encoding == "gzip" else None
            self._start: list[bytes] = []  # that has been inflated

    def is_small(self) -> bool:
        size = 0
        try:
            while self._inflating and size <= SMALL and (part := next(self._inflating, None)) is not None:
                self._start.append(part)
                size += len(part) or 100  # an empty member takes time too
        except Problem as problem:
            self._problem = problem
        return size <= SMALL and len(self.received) <= SMALL

    def plain(self) -> bytes:
        """The whole body, inflated. Raises Problem."""
        if (media_type := self.headers.get(b"content-type", b"")) != b"application/json" or self.encoding:
            check_form(media_type.decode("latin-1"), self.encoding)
        if self._problem:
            raise self._problem
        return b"".join([*self._start, *self._inflating]) if self._inflating else self.received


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
