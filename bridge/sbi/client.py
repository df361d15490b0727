"""Requests to network functions: through an SCP if there is one, and with 3GPP's redirects."""

import re
from dataclasses import replace

from yarl import URL

from bridge.net.client import Call, Client
from bridge.net.peer import Peer
from bridge.net.reply import Reply


class SbiClient(Client):
    def _addressed(self, peer: Peer, call: Call) -> tuple[URL, dict[str, str]]:
        """TS 29.500 §6.10.2.4: the SCP is dialled, and the apiRoot goes in a header with any path it has."""
        if (scp := call.proxy or peer.options.scp) is None:
            return call.url, call.headers
        prefix = URL(peer.root).raw_path.rstrip("/")
        prefix = prefix if call.url.raw_path.startswith(f"{prefix}/") else ""
        target = {"3gpp-sbi-target-apiroot": f"{call.url.origin()}{prefix}"}
        return URL(scp + call.url.raw_path_qs.removeprefix(prefix), encoded=True), call.headers | target

    def _redirected(self, peer: Peer, call: Call, reply: Reply) -> tuple[Call, bool]:
        """TS 29.500 §6.10.9.1: a redirect leads to another SCP, or to another NF instance."""
        said, scp = reply.json(), call.proxy or peer.options.scp
        if scp and said.get("cause") == "SCP_REDIRECTION":
            other = Peer(scp, peer.options).allow(str(said.get("targetScp")))
            return replace(call, proxy=str(other).rstrip("/")), True
        named = re.search(r"nfinst=([0-9A-Fa-f-]{36})", reply.headers.get("3gpp-sbi-target-nf-id", ""))
        return replace(super()._redirected(peer, call, reply)[0], instance=named[1] if named else None), False
