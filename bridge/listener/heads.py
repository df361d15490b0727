"""Drops the repeated headers of HTTP/1.1 requests before aiohttp's parser, which would refuse them.

OpenAirInterface's SMF 1.5.0 sends one more Content-Type for each session that it has ever had, and only the
first is true. To tell a head from a body this follows the framing, but it judges nothing: whatever it does
not understand passes as it is, and the parser refuses that.
"""

import re
from collections.abc import Callable, Iterable, Iterator

_FIELD = re.compile(rb"([-!#$%&'*+.^_`|~0-9A-Za-z]+):([^\0-\x08\n-\x1f\x7f]*)\r\n").fullmatch
_NAMES = re.compile(rb"\n([^:\n]*)").findall
_LENGTH = re.compile(rb"\ncontent-length: ([0-9]{1,9})\r\n").search
_CHUNK_SIZE = re.compile(rb"[0-9A-Fa-f]{1,16}").match
# These frame or route a request. Two of one is how requests are smuggled, so the parser must see both.
_NEVER_DROPPED = frozenset({b"content-length", b"transfer-encoding", b"host", b"connection"})
_NEWLINE = ord("\n")
_LONGEST_FIRST_LINE = 4096
MOST_DROPPED = 4_000_000  # bytes, from one head: some 70,000 of that SMF's sessions


class Heads:
    """Filters one connection. A *head* is a request's first line with its headers."""

    def __init__(self) -> None:
        self.requests = 0  # that have begun to arrive
        self.first_line = b""  # of the last of them
        self.size = 0  # of the head that is arriving, without its repeats; 0 outside one
        # What the next line is taken for. A bound method would make a cycle, which is slow to be freed.
        self._take: Callable[[Heads, bytes], bytes] = Heads._request_line
        self._line = bytearray()  # whose end has yet to come
        self._body_left = 0  # bytes of a body or a chunk, which pass unseen
        self._begin()

    def _begin(self) -> None:
        self.size = self._dropped = 0
        self._fields: dict[bytes, bytes] = {}
        self._take = Heads._request_line

    @property
    def unfinished(self) -> int:
        """How many bytes have come of a head, or of a line between chunks, that is not yet whole."""
        return self.size + len(self._line)

    def filter(self, data: bytes) -> Iterable[bytes]:
        """What the parser should get of these bytes, in one piece for each request.

        The parser would forget a good request that it got together with a bad one. A header is held back
        until its line is whole.
        """
        return (data,) if self._take_plain_request(data) else self._line_by_line(data)

    def _take_plain_request(self, data: bytes) -> bool:
        """A short cut for the usual bytes: one request, with a whole head, a length and no repeats."""
        if self.size or self._body_left or self._take is not Heads._request_line or data[:5] != b"POST ":
            return False
        end = data.find(b"\r\n\r\n", 0, _LONGEST_FIRST_LINE) + 2
        head = data[:end].lower()
        names, length = _NAMES(head), _LENGTH(head)
        if not length or len(set(names)) < len(names) or b"transfer-encoding" in names:
            return False
        if (left := end + 2 + int(length[1]) - len(data)) < 0:
            return False
        self.requests, self.first_line, self._body_left = self.requests + 1, data[: head.find(b"\n")], left
        return True

    def _line_by_line(self, data: bytes) -> Iterator[bytes]:
        kept, at = [], 0
        while at < len(data):
            if self._body_left:
                kept.append(part := data[at : at + self._body_left])
                self._body_left -= len(part)
                at += len(part)
            else:
                end = data.find(b"\n", at) + 1 or len(data)
                kept.append(self._whole_line(data[at:end]))
                at = end
            if at < len(data) and not (self._body_left or self.size) and self._take is Heads._request_line:
                yield b"".join(kept)
                kept.clear()
        yield b"".join(kept)

    def _whole_line(self, part: bytes) -> bytes:
        # The first line is never held, so that what is not HTTP at all is refused at once.
        if (self._line or part[-1] != _NEWLINE) and self._take is not Heads._request_line:
            self._line += part
            if part[-1] != _NEWLINE:
                return b""
            part, self._line = bytes(self._line), bytearray()
        return self._take(self, part)

    def _request_line(self, part: bytes) -> bytes:
        if self.size or part.strip(b"\r\n"):  # empty lines may come before a request
            if not self.size:
                self.requests, self.first_line = self.requests + 1, b""
            self.first_line = (self.first_line + part)[:_LONGEST_FIRST_LINE]
            self.size += len(part)
            if part[-1] == _NEWLINE:
                self._take = Heads._header
        return part

    def _header(self, line: bytes) -> bytes:
        if line == b"\r\n":
            length, chunked = (
                self._fields.get(b"content-length", b"").strip(),
                b"transfer-encoding" in self._fields,
            )
            self._begin()
            if chunked:
                self._take = Heads._chunk_size
            elif length.isdigit() and len(length := length.lstrip(b"0")) < 20:
                self._body_left = int(length or 0)
            return line
        if field := _FIELD(line):
            name = field[1].lower()
            if name not in self._fields:
                self._fields[name] = field[2]
            elif name not in _NEVER_DROPPED:
                self._dropped += len(line)
                self.size += len(line) if self._dropped > MOST_DROPPED else 0
                return b""
        self.size += len(line)
        return line

    def _chunk_size(self, line: bytes) -> bytes:
        if size := int(digits[0], 16) if (digits := _CHUNK_SIZE(line)) else 0:
            self._body_left = size + len(b"\r\n")
        else:
            self._take = Heads._trailer
        return line

    def _trailer(self, line: bytes) -> bytes:
        if line == b"\r\n":
            self._begin()
        return line
