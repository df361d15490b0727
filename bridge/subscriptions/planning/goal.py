"""A goal: what the configuration asks for, for one subscription at one producer's address."""

import hashlib
import json
from dataclasses import dataclass
from typing import Any

from bridge.config.request import event_features
from bridge.config.settings import Producer, Settings
from bridge.events.dialects import DIALECTS
from bridge.events.source import Source
from bridge.events.tokens import Tokens
from bridge.models.times import to_micros
from bridge.sbi.profiles import Instance
from bridge.services import APIS
from bridge.services.terms import Json, Target
from bridge.subscriptions.planning import requests
from bridge.subscriptions.planning.state import Terms

END_TOLERANCE = 1.0  # producers round an expiry to whole seconds


@dataclass(frozen=True)
class Goal:
    source: Source
    request: Json | None = None  # None for an implicit subscription
    terms: Terms = Terms()  # noqa: RUF009, it is frozen
    paths: tuple[str, ...] = ()  # of the API, in the order to try
    timeout: float = 5
    check_every: float = 30
    silence: float | None = None  # with no event for this long, it is made again
    ends: float | None = None  # the configured end date
    period: float = 0  # between its reports, if they are periodic
    most_reports: int | None = None  # it ends of itself after this many
    # For a producer that is discovered:
    found: Instance | None = None
    query: str = ""  # a hash of the discovery query
    forget_after: float = 0

    def ends_by(self, time: float) -> bool:
        return self.ends is not None and time >= self.ends - END_TOLERANCE

    @property
    def features_needed(self) -> dict[str, tuple[int, ...]]:
        """For each event, the features of which the producer must grant one. None, if we offer no mask."""
        api, request = APIS[self.source.service], self.request or {}
        negotiated = api.subscribing.mask_at in request
        return {name: any_of if negotiated else () for name, any_of in event_features(api, request).items()}

    @property
    def slot(self) -> str:
        return self.source.slot


def source_of(settings: Settings, name: str, found: Instance | None = None) -> Source:
    subscription = settings.subscriptions[name]
    producer = settings.producers[subscription.producer]
    subscribing = APIS[producer.service].subscribing
    target = subscribing.target(subscription.request) if subscription.request else Target()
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


def goal_of(settings: Settings, name: str, key_id: str, found: Instance | None = None) -> Goal:
    subscription, source = settings.subscriptions[name], source_of(settings, name, found)
    producer, request = settings.producers[subscription.producer], subscription.request
    subscribing = APIS[producer.service].subscribing
    if request is None:
        return Goal(source)
    options = subscribing.reporting(request)
    ues = (source.scope, source.supi, source.gpsi)
    completed = requests.completed(subscribing, request, subscription.more_features)
    terms = Terms(
        site=_hash(source.producer, source.service, source.root, producer.api_path, *ues),
        digest=_hash(request),
        address=_hash(settings.sbi.public_url, key_id),
        offered=int(completed.get(subscribing.mask_at) or "0", 16),
        immediate=_hash(requests.coverage(subscribing, request)) if requests.is_immediate(request) else "",
    )
    return Goal(
        source=source,
        request=completed,
        terms=terms,
        paths=paths_of(producer),
        timeout=producer.timeout,
        check_every=producer.check_every,
        silence=None if requests.is_muted(subscribing, request) else subscription.silence,
        ends=to_micros(options[subscribing.expiry_at]) / 1e6 if subscribing.expiry_at in options else None,
        period=options.get("repPeriod", 0),
        most_reports=subscribing.most_reports(request),
        found=found,
        query=_hash(producer.discover) if found else "",
        forget_after=producer.forget_after,
    )


def paths_of(producer: Producer) -> tuple[str, ...]:
    subscribing = APIS[producer.service].subscribing
    others = DIALECTS[producer.dialect].paths.get(producer.service, ())
    return (producer.api_path,) if producer.api_path else (subscribing.path, *others)


def _hash(*values: Any) -> str:
    """Part of the state's format: a release that hashed differently would remake every subscription."""
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:16]
