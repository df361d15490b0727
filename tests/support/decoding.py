"""The decoder by itself, with no socket."""

import json

from bridge.avro.framing import read_single_object
from bridge.events.decoder import Decoder
from bridge.events.source import Receipt, Source
from bridge.events.tokens import Tokens
from tests.support.examples import notification

SECRET = "a secret that only the tests know"
SUPI = "imsi-001010000000001"
NOON = "2025-01-15T12:00:00Z"


def established(supi=SUPI, **more):
    session = {"pduSeId": 5, "dnn": "internet", "pduSessType": "IPV4", "ipv4Addr": "10.45.0.2"}
    return {"event": "PDU_SES_EST", "timeStamp": NOON, "supi": supi, **session, **more}


def path_change(**more):
    return {
        "event": "UP_PATH_CH",
        "timeStamp": NOON,
        "supi": SUPI,
        "dnaiChgType": "EARLY",
        "targetDnai": "edge-b",
        **more,
    }


def decode(body, service="smf", usage=False, pseudonyms=None, **source):
    body = body if isinstance(body, bytes) else json.dumps(body).encode()
    return Decoder(Tokens([SECRET]), 60, usage, pseudonyms).decode(
        body, Source("sub", "nf", service, **source), Receipt.now()
    )


def rows(body, service="smf", **source):
    return [read_single_object(record.value) for record in decode(body, service, **source).records]


def row(event, api="smf", **source):
    (only,) = rows(notification(api, event), "smf" if api == "upf" else api, **source)
    return only
