"""Where a notification came from, and when."""

import random
import time
import zlib
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from bridge.avro.catalog import Headers
from bridge.services.terms import Scope


@dataclass(frozen=True)
class Source:
    """All that a notifUri stands for. It travels inside the token, so no replica has to look it up."""

    subscription: str
    producer: str
    service: str
    generation: int = 0  # grows with each creation; 0 for an implicit subscription
    dialect: str = "standard"
    strict: bool = False
    scope: Scope = Scope.UNKNOWN
    supi: str | None = None
    gpsi: str | None = None
    root: str = ""  # the producer's apiRoot
    http: str = "2"
    instance: str | None = None  # its NF instance id, if the NRF found it
    member: str | None = None  # in a fleet, a keyed hash of its UE
    roams: bool = False  # it is at whichever of the discovered AMFs serves its UE

    @cached_property
    def slot(self) -> str:
        """Names one subscription at one producer. A discovery query has a slot for each address found."""
        name = f"{self.subscription}#{self.member}" if self.member else self.subscription
        return f"{name}@{self.root}" if self.instance and not self.roams else name

    @property
    def shown_as(self) -> str:
        """The name under which the operator sees this slot. All the UEs of a fleet share one."""
        return self.subscription if self.member else self.slot

    @property
    def correlation_id(self) -> str:
        """An AMF or UPF needs an id that no other subscription has (TS 29.518 §6.2.6.2.2)."""
        return f"{self.subscription}-{self.generation:012x}{zlib.crc32(self.slot.encode()):08x}"

    def is_named_by(self, notif_id: str | None) -> bool:
        """Whether this is the subscription's name, or a `correlation_id` of it."""
        name = self.subscription
        return notif_id == name or (notif_id is not None and notif_id[:-20] == f"{name}-")


class Slot(NamedTuple):
    """The parts of `Source.slot`. One that it lacks is empty."""

    subscription: str
    member: str
    root: str

    @staticmethod
    def parse(slot: str) -> "Slot":
        before, _, root = slot.partition("@")
        name, _, member = before.partition("#")
        return Slot(name, member, root)


@dataclass(slots=True)
class Receipt:
    """When and how a notification came, and what the ids of its events are made from."""

    micros: int
    stem: str  # a random UUID without its last six digits, which number the events
    binding: str | None = None  # of the resource that its ackUri names
    headers: Headers = ()  # that go with each of its records

    @staticmethod
    def now() -> "Receipt":
        return Receipt(time.time_ns() // 1000, stem_of(random.randbytes(12).hex()))


def stem_of(digits: str) -> str:
    """The start of a UUID, made from 24 hexadecimal digits."""
    return f"{digits[:8]}-{digits[8:12]}-4{digits[12:15]}-a{digits[15:18]}-{digits[18:24]}"
