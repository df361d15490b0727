"""Each event's own type, cut from the one type that the OpenAPI has for all events of an API."""

from dataclasses import replace

from bridge.services.api import Api, Event
from tools.generate.openapi import List, Member, Struct, named


def struct(api: Api, name: str) -> Struct:
    found = named(api.openapi_file, name)
    assert isinstance(found, Struct)
    return found


def event_struct(api: Api, event: Event) -> Struct:
    everything = struct(api, api.event_type).members
    members: dict[str, Member] = {}
    for word in f"{api.common} {event.attributes}".split():
        name = word.rstrip("!")
        member = replace(everything[name], required=everything[name].required or word.endswith("!"))
        if name in api.one_or_many:
            member = replace(member, type=List(member.type, 1, one_or_many=True))
        members[name] = member
    members |= {name: struct(api, api.notification_type).members[name] for name in api.inherited}
    return Struct(event.name.title().replace("_", ""), members, event.rules)


def with_conditions(api: Api, kind: Struct) -> Struct:
    """The type as the text of its specification has it."""
    text = api.conditions.get(kind.name)
    if text is None:
        return kind
    members = {
        name: replace(
            member,
            required=(member.required or name in text.required.split()) and name not in text.optional.split(),
        )
        for name, member in kind.members.items()
    }
    return Struct(
        kind.name, members, (*(r for r in kind.rules if not isinstance(r, text.waived)), *text.rules)
    )


def column(attribute: str) -> str:
    """Avro and Python names cannot start with a digit."""
    return f"five{attribute[1].upper()}{attribute[2:]}" if attribute.startswith("5") else attribute


def type_name(name: str) -> str:
    return name.replace("5", "Five", 1) if name.startswith("5") else name


def request_struct(api: Api) -> Struct:
    """The request, less what the bridge or the producer supplies."""
    layout, request = api.subscribing.layout, struct(api, api.subscribing.request_type)

    def configurable(whole: Struct) -> Struct:
        members = {name: member for name, member in whole.members.items() if name not in layout.supplied}
        return replace(whole, members=members)

    if layout.wrapper is None:
        return configurable(request)
    inner = request.members[layout.wrapper]
    assert isinstance(inner.type, Struct)
    return replace(
        request, members=request.members | {layout.wrapper: replace(inner, type=configurable(inner.type))}
    )
