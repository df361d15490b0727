"""Reads one event: in one call to its strict model if it is valid, and otherwise through the mender."""

from collections import defaultdict
from collections.abc import Callable
from functools import cache
from typing import Any

from pydantic import TypeAdapter, ValidationError

from bridge.avro import catalog
from bridge.events.dialects import DIALECTS
from bridge.events.jsontext import is_text
from bridge.events.mender import Memory, Mender, Unusable
from bridge.events.repairs import canonical
from bridge.events.source import Source
from bridge.events.usage import MEASURES
from bridge.models.shapes import models_of, shape_of
from bridge.services import APIS
from bridge.services.api import Api, Event
from bridge.services.terms import Scope

Row = dict[str, Any]
_HUGE = 100_000  # values in one event


class Reader:
    """For one type of event, under one dialect and scope. All that can be looked up is looked up once."""

    def __init__(self, api: Api, event: Event, dialect: str, scope: Scope) -> None:
        model = _model(api.name, event.name)
        self.name = None if event is api.other else event.name
        self.topic = api.topic(event.name)
        self.shape = shape_of(model)
        self.write = catalog.for_topic(self.topic).write
        self.acknowledged = event.acknowledged
        self.measure = MEASURES.get(self.topic)
        self.dialect = DIALECTS[dialect]
        self._memory = _memory_of(dialect)
        self._moves = self.dialect.moves.get(event.name, {})
        self._needed = event.scoped.get(scope, ())
        # A dialect can give a valid value another meaning, so it has no short cut.
        self._validate = None if self.dialect.values or self._moves else _validator(model)

    def read(self, raw: Row, source: Source, may_be_huge: bool) -> Row:
        """The event's own columns, with its `extensions` and `deviations`."""
        try:
            # No other thread runs while pydantic does, so a huge event takes the slow way, which yields.
            validate = None if may_be_huge and _is_huge(raw) else self._validate
            row = validate(raw) if validate else self._mend(raw)
        except ValidationError:
            row = self._mend(raw)
        if source.supi or source.gpsi:
            _fill_identity(row, raw, source)
        for needed in self._needed:
            if needed not in row:
                row.setdefault("deviations", {}).setdefault(f"/{needed}", "")
        return row

    def _mend(self, raw: Row) -> Row:
        mender = Mender(self.dialect, self._memory)
        row = mender.event(self.shape, raw, self._moves)
        row["extensions"], row["deviations"] = mender.extensions, mender.deviations
        return row


class Readers:
    """One API's readers, each made when its event first comes."""

    def __init__(self, api: Api, dialect: str, scope: Scope) -> None:
        self.made: dict[str, Reader] = {}
        self._events = {event.name: event for event in api.events}
        self._api, self._dialect, self._scope = api, dialect, scope

    def find(self, raw: Any) -> Reader:
        if type(raw) is not dict:
            raise Unusable("is not a JSON object")
        name = raw.get(self._api.name_at)
        if not name or not is_text(name):
            raise Unusable(f"has no name in `{self._api.name_at}`")
        event = self._events.get(canonical(name[:100]), self._api.other)
        if event.name not in self.made:
            self.made[event.name] = Reader(self._api, event, self._dialect, self._scope)
        return self.made[event.name]


@cache
def readers_of(api: str, dialect: str, scope: Scope) -> Readers:
    return Readers(APIS[api], dialect, scope)


@cache
def _memory_of(dialect: str) -> Memory:
    return defaultdict(dict)


def _model(api: str, event: str) -> type:
    models = models_of(api)
    model: type = models.EVENTS.get(event, models.OTHER)
    return model


@cache
def _validator(model: type) -> Callable[[Row], Row]:
    return TypeAdapter(model).validator.validate_python


def _is_huge(event: Row) -> bool:
    values = 0
    unseen: list[Any] = [event]
    while unseen:
        container = unseen.pop()
        if (values := values + len(container)) > _HUGE:
            return True
        inner = container.values() if type(container) is dict else container
        unseen += [value for value in inner if type(value) in (dict, list)]
    return False


def _fill_identity(row: Row, raw: Row, source: Source) -> None:
    """Some producers ignore the UE in a subscription, so an event that names another is left alone."""
    named = [name for name in ("supi", "gpsi") if raw.get(name) not in (None, "")]
    if all(row.get(name) is not None and row[name] == getattr(source, name) for name in named):
        row["supi"], row["gpsi"] = source.supi, source.gpsi
