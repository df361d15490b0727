"""What the configuration asks for, at one producer."""

import hashlib
import json
from dataclasses import dataclass
from typing import Any

from bridge.config.settings import Settings
from bridge.events.dialects import DIALECTS
from bridge.events.source import Source
from bridge.events.tokens import Tokens
from bridge.models.times import to_micros
from bridge.sbi.profiles import Instance
from bridge.services import APIS
from bridge.services.api import Json, Target

END_TOLERANCE = 1.0  # producers round an expiry to whole seconds


@dataclass(frozen=True)
class Wanted:
    source: Source
    request: Json | None = None  # None for an implicit subscription
    paths: tuple[str, ...] = ()  # of the API, in the order to try
    # Hashes, by what a change in each calls for.
    site: str = ""  # which producer and which UEs: a new subscription
    digest: str = ""  # the request: a PUT
    address: str = ""  # what the notifUri is made from: a PUT, but no reason to repeat a finished one
    check_every: float = 30
    silence: float | None = None
    ends: float | None = None
    one_time: bool = False
    bounded: bool = False  # it ends of itself, after some number of reports
    found: Instance | None = None

    def ends_by(self, time: float) -> bool:
        return self.ends is not None and time >= self.ends - END_TOLERANCE

    @property
    def slot(self) -> str:
        return self.source.slot

    @property
    def asked(self) -> str:
        return f"{self.site}.{self.digest}.{self.address}"


def source_of(settings: Settings, name: str, found: Instance | None = None) -> Source:
    subscription = settings.subscriptions[name]
    producer = settings.producers[subscription.producer]
    how = APIS[producer.service].subscribing
    target = how.target(subscription.request) if how and subscription.request else Target()
    return Source(
        subscription=name,
        producer=subscription.producer,
        service=producer.service,
        dialect=producer.dialect,
        strict=producer.validation == "strict",
        scope=target.scope,
        supi=target.supi,
        gpsi=target.gpsi,
        root=found.root if found else producer.api_root or "",
        http=producer.http,
        instance=found.ids[0] if found else None,
    )


def implicit_uri(settings: Settings, name: str) -> str:
    return Tokens(settings.secrets).notif_uri(settings.sbi.public_url, source_of(settings, name))


def wanted_of(settings: Settings, name: str, key_id: str, found: Instance | None = None) -> Wanted:
    subscription, source = settings.subscriptions[name], source_of(settings, name, found)
    producer, request = settings.producers[subscription.producer], subscription.request
    how = APIS[producer.service].subscribing
    if request is None or how is None:
        return Wanted(source)
    options = how.reporting(request)
    one_time = options.get("notifMethod") == "ONE_TIME"
    muted = options.get("notifFlag") in ("DEACTIVATE", "RETRIEVAL")
    paths = (
        (producer.api_path,)
        if producer.api_path
        else (how.path, *DIALECTS[producer.dialect].paths.get(producer.service, ()))
    )
    return Wanted(
        source=source,
        request=request,
        paths=paths,
        site=_hash(
            source.producer,
            source.service,
            source.root,
            producer.api_path,
            source.scope,
            source.supi,
            source.gpsi,
        ),
        digest=_hash(request),
        address=_hash(settings.sbi.public_url, key_id),
        check_every=producer.check_every,
        silence=None if muted else subscription.silence,
        ends=to_micros(options[how.expiry_at]) / 1e6 if how.expiry_at in options else None,
        one_time=one_time,
        bounded=one_time or bool(options.get("maxReportNbr")),
        found=found,
    )


def _hash(*values: Any) -> str:
    """Part of the state's format: a release that hashed differently would remake every subscription."""
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:16]
