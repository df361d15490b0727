"""What requests and events are both spoken of in: JSON, places within it, and whom they are about."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any

Json = dict[str, Any]
Place = tuple[str | int, ...]
Violation = tuple[Place, str]


class Scope(StrEnum):
    """Whom a subscription covers, which decides what its events may leave out."""

    UNKNOWN = ""
    MANY = "many"
    UE = "ue"
    SESSION = "session"

    __hash__ = str.__hash__  # an enumeration's own is written in Python


@dataclass(frozen=True)
class Target:
    scope: Scope = Scope.UNKNOWN
    supi: str | None = None
    gpsi: str | None = None
