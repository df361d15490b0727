"""Requests to the core. They go only to a peer's own address or one of its `allowed_hosts`."""

import asyncio
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from email.utils import parsedate_to_datetime
from time import time
from typing import Any, Protocol

import pyqwest
from yarl import URL

from bridge.config import settings
from bridge.errors import BridgeError, Permanent, Transient
from bridge.logs import scrub
from bridge.sbi import tls

_MAX_REDIRECTS = 3
_MAX_ANSWER = 16_000_000
_MAX_RETRY_AFTER = 3600.0
_MAX_TRANSPORTS = 1024
_VERSIONS = {"2": pyqwest.HTTPVersion.HTTP2, "1.1": pyqwest.HTTPVersion.HTTP1}
_NETWORK_ERRORS = (
    OSError,
    pyqwest.ReadError,
    pyqwest.WriteError,
    pyqwest.RemoteProtocolError,
    pyqwest.StreamError,
)


class NotAllowed(Permanent):
    """A URL that the bridge will not send to."""


class Credentials(Protocol):
    async def token(self, refused: str | None = None) -> str:
        """An access token, and a different one if the last was `refused`."""


@dataclass(frozen=True)
class Peer:
    """A network function at one address."""

    root: str
    options: settings.Peer
    credentials: Credentials | None = None

    def owns(self, url: URL) -> bool:
        own = URL(self.root)
        return (url.scheme, url.host, url.port) == (own.scheme, own.host, own.port)

    def allow(self, text: str, base: str | None = None) -> URL:
        """The URL, made absolute against `base`, or NotAllowed."""
        try:
            # Parsers disagree about where the host is in a URL with these characters.
            if re.search(r"[^!-~]|\\", text):
                raise ValueError
            url = URL(base or "", encoded=True).join(URL(text, encoded=True)).with_fragment(None)
            if (
                url.scheme not in ("http", "https")
                or not url.host
                or "@" in url.raw_authority
                or not url.port
            ):
                raise ValueError
            url = url.with_host(url.host.lower())
        except ValueError:
            raise NotAllowed("it is not a plain http or https URL") from None
        if self.root.startswith("https:") and url.scheme == "http":
            raise NotAllowed("it would leave TLS")
        own = URL(self.root)
        listed = any(host == url.host and port in (0, url.port) for host, port in self.options.allowed_hosts)
        if not listed and (url.host, url.port) != (own.host, own.port):
            raise NotAllowed(
                f"{scrub(url.raw_authority)} is not the producer's own address or in its allowed_hosts"
            )
        return url


@dataclass(frozen=True)
class Reply:
    status: int
    headers: Mapping[str, str]
    body: bytes
    url: str  # that gave this answer
    moved: bool = False  # whether only permanent redirects led there

    @property
    def ok(self) -> bool:
        return 200 <= self.status < 300

    def json(self) -> dict[str, Any]:
        try:
            document = json.loads(self.body)
        except (ValueError, RecursionError):
            return {}
        return document if isinstance(document, dict) else {}

    def failure(self) -> BridgeError:
        """This answer as an error, with its ProblemDetails."""
        details = self.json()
        said = [details[key] for key in ("cause", "title", "detail", "error") if details.get(key)]
        invalid = details.get("invalidParams")
        for item in invalid[:5] if isinstance(invalid, list) else ():
            said += (
                [f"{item.get('param')} {item.get('reason', '')}".strip()] if isinstance(item, dict) else []
            )
        message = scrub(": ".join(map(str, [f"answered {self.status}", *said])))
        if self.status in (401, 408, 429) or (self.status >= 500 and self.status not in (501, 505)):
            return Transient(message, self._retry_after())
        return Permanent(message)

    def _retry_after(self) -> float:
        text = self.headers.get("retry-after", "").strip()
        try:
            seconds = float(text) if text.isdecimal() else parsedate_to_datetime(text).timestamp() - time()
        except (ValueError, OverflowError):
            return 0.0
        return min(max(seconds, 0.0), _MAX_RETRY_AFTER)


class Client:
    def __init__(self, user_agent: str) -> None:
        self._user_agent = user_agent
        self._transports: dict[tuple[object, ...], pyqwest.HTTPTransport] = {}

    async def request(
        self, peer: Peer, method: str, target: str, body: Any = None, headers: Mapping[str, str] | None = None
    ) -> Reply:
        """Send JSON, or bytes as they are, and follow 307 and 308. Raises Transient if there is no answer."""
        headers = {
            "user-agent": self._user_agent,
            "accept": "application/json, application/problem+json",
            **(headers or {}),
        }
        if body is not None:
            headers.setdefault("content-type", "application/json")
        content = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
        url, moved = peer.allow(target), None
        for _ in range(_MAX_REDIRECTS + 1):
            reply = await self._authorized(peer, method, url, headers, content)
            if reply.status not in (307, 308) or "location" not in reply.headers:
                return Reply(reply.status, reply.headers, reply.body, reply.url, moved=bool(moved))
            moved = moved is not False and reply.status == 308
            try:
                url = peer.allow(reply.headers["location"], base=reply.url)
            except NotAllowed as reason:
                raise Permanent(
                    f"answered {reply.status} with a redirect that is not followed: {reason}"
                ) from None
        raise Permanent(f"redirected more than {_MAX_REDIRECTS} times")

    async def _authorized(
        self, peer: Peer, method: str, url: URL, headers: dict[str, str], content: bytes | None
    ) -> Reply:
        own = peer.owns(url)
        if not own:  # a secret goes only to the peer that it is for
            headers = {name: value for name, value in headers.items() if name != "authorization"}
        if peer.credentials is None or not own:
            return await self._exchange(peer, method, url, headers, content)
        token = await peer.credentials.token()
        reply = await self._exchange(
            peer, method, url, headers | {"authorization": f"Bearer {token}"}, content
        )
        if reply.status == 401:
            token = await peer.credentials.token(refused=token)
            reply = await self._exchange(
                peer, method, url, headers | {"authorization": f"Bearer {token}"}, content
            )
        return reply

    async def _exchange(
        self, peer: Peer, method: str, url: URL, headers: dict[str, str], content: bytes | None
    ) -> Reply:
        options, dialled = peer.options, url
        if options.scp:  # TS 29.500 §6.10.2.4
            headers = headers | {"3gpp-sbi-target-apiroot": str(url.origin())}
            dialled = URL(options.scp + url.raw_path_qs, encoded=True)
        key = (dialled.origin(), options.http, tls.version(options.tls))
        request = pyqwest.Request(method, str(dialled), pyqwest.Headers(headers.items()), content)
        try:
            async with asyncio.timeout(options.timeout):
                response = await (self._transports.get(key) or self._connect(key, dialled, options)).execute(
                    request
                )
                body = await _read(response)
        except TimeoutError:
            self._transports.pop(key, None)  # its connection may be dead without knowing it
            raise Transient(f"{dialled.origin()} did not answer in {options.timeout:g} s") from None
        except _NETWORK_ERRORS as error:
            cause = scrub(str(error).rpartition("): ")[2])
            hint = "" if "refused" in cause or "dns" in cause else f' (http: "{options.http}")'
            raise Transient(f"cannot reach {dialled.origin()}{hint}: {cause}") from None
        return Reply(response.status, dict(response.headers.items()), body, str(url))

    def _connect(self, key: tuple[object, ...], url: URL, options: settings.Peer) -> pyqwest.HTTPTransport:
        files = options.tls or settings.ClientTls()
        if url.scheme == "https":
            try:
                tls.client_context(files)
            except Permanent as error:  # perhaps half-way through a renewal
                raise Transient(str(error)) from None
        if len(self._transports) >= _MAX_TRANSPORTS:
            del self._transports[next(iter(self._transports))]
        self._transports[key] = pyqwest.HTTPTransport(
            tls_ca_cert=files.ca.read_bytes() if files.ca else None,
            tls_include_system_certs=url.scheme == "https" and files.ca is None,
            tls_cert=files.cert.read_bytes() if files.cert else None,
            tls_key=files.key.read_bytes() if files.key else None,
            http_version=_VERSIONS[options.http],
            follow_redirects=False,
            # A proxy that exempts everything makes it ignore HTTP_PROXY, which is not meant for the core.
            proxy=pyqwest.Proxy(str(url.origin()), no_proxy="*,0.0.0.0/0,::/0"),
            use_system_dns=True,
            enable_otel=False,
        )
        return self._transports[key]


async def _read(response: pyqwest.Response) -> bytes:
    body = bytearray()
    try:
        if response.status != 204:
            async for chunk in response.content:
                body += chunk
                if len(body) > _MAX_ANSWER:
                    raise Permanent(f"answered with more than {_MAX_ANSWER} bytes")
    finally:
        await response.aclose()
    return bytes(body)
