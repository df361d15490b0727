"""Finds out why a server cannot be reached, by trying one layer at a time: name, port, TLS, HTTP version.

To a server, another protocol is garbage. So one is tried only after the likelier ones have gone unanswered.
"""

import asyncio
import socket
import ssl
from contextlib import suppress
from typing import NamedTuple

from yarl import URL

from bridge.config.settings import ClientTls
from bridge.logs import scrub
from bridge.net import certificates, tls

PROBE = "sbi-bridge-probe"  # marks our attempts, so that a bridge does not count its own as refusals
_TIME_LIMIT = 1.5  # for each attempt
_HTTP2_OPENING = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\4\0\0\0\0\0"  # the preface, and empty SETTINGS
_ALPN = {"2": "h2", "1.1": "http/1.1"}
_OUT_OF_DATE, _WRONG_NAME = (9, 10), (62, 64)  # OpenSSL's verification results


class Obstacle(NamedTuple):
    cause: str
    fix: str


class Reaction(NamedTuple):
    certificate: bytes  # the server's, as DER
    answer: bytes  # its first bytes; none if it hung up or said nothing


def trusting_anyone() -> ssl.SSLContext:
    """Only for looking at a server. Nothing private may be sent over it."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.set_ciphers("DEFAULT:@SECLEVEL=0")
    return marked(context)


def marked(context: ssl.SSLContext) -> ssl.SSLContext:
    context.set_alpn_protocols([_ALPN["1.1"], PROBE])
    return context


def plain_get(url: URL) -> bytes:
    headers = f"Host: {url.raw_authority}\r\nUser-Agent: {PROBE}\r\nConnection: close\r\n"
    return f"GET {url.raw_path} HTTP/1.1\r\n{headers}\r\n".encode()


async def knock(url: URL, context: ssl.SSLContext | None, say: bytes = b"") -> Reaction:
    """Connect, say something, and read the start of the answer. Raises OSError if it cannot connect."""
    async with asyncio.timeout(_TIME_LIMIT):
        reader, writer = await asyncio.open_connection(url.host, url.port, ssl=context)
    secure, answer = writer.get_extra_info("ssl_object"), b""
    try:
        certificate = secure.getpeercert(binary_form=True) if secure else b""
        with suppress(OSError):
            writer.write(say)
            async with asyncio.timeout(_TIME_LIMIT):
                while say and len(answer) < 4096 and (part := await reader.read(4096)):
                    answer += part
                    if not answer.startswith(b"HTTP/"):
                        break
    finally:
        writer.transport.abort()
    return Reaction(certificate, answer)


async def at_the_port(url: URL, address: str, http: str = "1.1") -> Obstacle | None:
    """`address` is the setting that holds the URL, and `http` the version that it should speak."""
    try:
        await knock(url, None)
    except socket.gaierror:
        return Obstacle(f"the name {url.host} does not resolve from here", f"check the host in {address}")
    except TimeoutError:
        return Obstacle("no connection is made", f"check {address}, and any firewall on the way")
    except OSError:
        return Obstacle("nothing listens there", f"check the host and port in {address}")
    if url.scheme == "http" and await _speaks_plain_http(url, http):
        return None
    try:
        await knock(url, trusting_anyone())
    except ssl.SSLError as error:
        speaks_tls = "ALERT" in (error.reason or "")
    except OSError:  # it hung up, as do plain servers and those that demand a client's certificate
        speaks_tls = url.scheme == "https" and not await _speaks_plain_http(url, http)
    else:
        speaks_tls = True
    if speaks_tls and url.scheme == "http":
        return Obstacle("it speaks TLS", f"try https:// in {address}")
    if not speaks_tls and url.scheme == "https":
        return Obstacle("it does not speak TLS", f"try http:// in {address}")
    return None


async def diagnose(url: URL, http: str, files: ClientTls | None, section: str, key: str) -> Obstacle | None:
    """What stands in the way of a request, if any of the usual things does. `key` holds the URL."""
    address = f"{section}.{key}"
    if obstacle := await at_the_port(url, address, http):
        return obstacle
    secure = (files or ClientTls()) if url.scheme == "https" else None
    with suppress(OSError):
        if secure and (obstacle := await _in_the_certificate(url, secure, section, address)):
            return obstacle
        if await _speaks(url, secure, http):
            return None
        other = "2" if http == "1.1" else "1.1"
        if await _speaks(url, secure, other):
            return Obstacle(f"it speaks only HTTP/{other}", f'set {section}.http to "{other}"')
        if secure is None:
            return Obstacle("it does not answer in HTTP", f"check the port in {address}")
        if secure.cert:
            return Obstacle("it refuses our certificate", f"give {section}.tls.cert one that it trusts")
        return Obstacle("it wants a client's certificate", f"set {section}.tls.cert and {section}.tls.key")
    return None


async def _in_the_certificate(url: URL, files: ClientTls, section: str, address: str) -> Obstacle | None:
    anyone = trusting_anyone()
    if files.cert and files.key:
        anyone.load_cert_chain(files.cert, files.key)
    try:
        presented = (await knock(url, anyone)).certificate
    except (ssl.SSLError, ConnectionError):
        return None
    reissue = f"reissue it: {certificates.reissue_command(url.host or '')}"
    if flaw := certificates.server_flaw(presented):
        return Obstacle(f"the certificate at {address} {flaw}", reissue)
    try:
        await knock(url, tls.client_context(files))
    except ssl.SSLCertVerificationError as error:
        if error.verify_code in _WRONG_NAME:
            names = ", ".join(certificates.names_in(presented))
            return Obstacle(f"its certificate is for {names}", f"use such a name in {address}, or {reissue}")
        cause = f"the certificate at {address} is not accepted ({scrub(error.verify_message)})"
        if error.verify_code in _OUT_OF_DATE:
            return Obstacle(cause, f"check the clocks, or {reissue}")
        return Obstacle(cause, f"set {section}.tls.ca to the authority that signed it")
    return None


async def _speaks(url: URL, files: ClientTls | None, http: str) -> bool:
    context = tls.client_context(files) if files else None
    if context:
        context.set_alpn_protocols([_ALPN[http]])
    try:
        answer = (
            await knock(url, context, _HTTP2_OPENING if http == "2" else plain_get(url.origin()))
        ).answer
    except (ssl.SSLError, ConnectionResetError):
        return False
    return answer.startswith(b"HTTP/1.") if http == "1.1" else answer[3:4] == b"\4"  # a SETTINGS frame


async def _speaks_plain_http(url: URL, likelier: str) -> bool:
    with suppress(OSError):
        for http in dict.fromkeys([likelier, *_ALPN]):
            if await _speaks(url, None, http):
                return True
    return False
