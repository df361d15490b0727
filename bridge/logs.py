"""Structured logs on standard error: JSON, or readable on a terminal."""

import logging
import re
import sys
import time
import traceback
from typing import Any

import structlog
from structlog.typing import EventDict

log = structlog.get_logger()

_LONGEST = 500
_PRIVATE = re.compile(
    r"(?:imsi|suci|msisdn|extid|(?<![a-z])(?:nai|gci|gli))-[^\s\"',;]+"  # identities, but not `dnai-1`
    r"|\+?\b[0-9]{10,16}\b(?<!-[0-9]{12})"  # the same without their prefix, but not the end of a UUID
    r"|[A-Za-z0-9_-]{60,}[A-Za-z0-9_.-]*|eyJ[A-Za-z0-9_.-]{10,}"  # our tokens, and access tokens
    r"|(?<=Bearer )\S+",
    re.IGNORECASE,
)


def scrub(text: str) -> str:
    """Text from outside, made fit for logs and the status page: short, printable, and about nobody."""
    return printable(_PRIVATE.sub("[hidden]", text[: 4 * _LONGEST])[:_LONGEST])


def printable(value: object) -> str:
    """Text from outside cannot move the cursor."""
    return "".join(c if c.isprintable() else " " for c in str(value))


def configure(level: str = "info", style: str = "auto") -> None:
    readable = style == "console" or (style == "auto" and sys.stderr.isatty())
    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso"),
            _where_it_failed,
            structlog.dev.ConsoleRenderer(colors=sys.stderr.isatty())
            if readable
            else structlog.processors.JSONRenderer(),
        ],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=structlog.WriteLoggerFactory(sys.stderr),
    )
    logging.basicConfig(handlers=[_Libraries()], level=logging.ERROR, force=True)
    # Its failures reach us as errors. And at DEBUG it would log keys, which are SUPIs.
    logging.getLogger("aiokafka").propagate = False
    for_people = logging.getLogger("bridge.client")
    for_people.handlers, for_people.propagate = [logging.StreamHandler()], False
    for_people.setLevel(logging.WARNING)
    # Its messages hold request paths, and so tokens. The listener reports what matters itself.
    logging.getLogger("aiohttp.server").setLevel(logging.CRITICAL)


def _where_it_failed(logger: Any, method: str, event: EventDict) -> EventDict:
    """An exception's type and frames, without its message, which may quote an event."""
    error = event.pop("exc_info", None)
    error = sys.exc_info()[1] if error is True else error
    if isinstance(error, BaseException):
        frames = traceback.extract_tb(error.__traceback__)
        event["exception"] = " > ".join([*(f"{f.name}:{f.lineno}" for f in frames), type(error).__name__])
    return event


class _Libraries(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        error = record.exc_info[1] if record.exc_info else None
        log.error(scrub(record.getMessage()), library=record.name, exc_info=error)


class SparingLog:
    """For what may happen to each UE of a fleet. It logs each kind of line once a minute, with a count."""

    def __init__(
        self, context: dict[str, Any] | None = None, said: dict[str, tuple[float, int]] | None = None
    ) -> None:
        self._context = context or {}
        self._said = (
            {} if said is None else said
        )  # by text: when it was last logged, and how often it has come

    def bind(self, **context: Any) -> "SparingLog":
        return SparingLog(self._context | context, self._said)

    def __getattr__(self, level: str) -> Any:
        def write(text: str, **more: Any) -> None:
            at, count = self._said.get(text, (-60.0, 0))
            if time.monotonic() - at >= 60:
                at = time.monotonic()
                getattr(log, level)(text, **self._context, **more, so_far=count + 1)
            self._said[text] = at, count + 1

        return write
