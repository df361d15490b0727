"""Where an engine finds the records, and how text is quoted for it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Where:
    """Where the engine finds the records."""

    kafka: str
    prefix: str
    registry: str
    directory: str
    absent: tuple[str, ...] = ()  # topics that the views need and an earlier release did not export


def escaped(value: str) -> str:
    """A literal for ClickHouse or Spark."""
    return "'" + value.replace("\\", "\\\\").replace("'", "\\'") + "'"


def quoted(value: str) -> str:
    """A literal of standard SQL."""
    return "'" + value.replace("'", "''") + "'"
