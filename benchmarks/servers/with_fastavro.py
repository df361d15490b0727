"""`sbi-bridge` with fastavro in place of the specialised writer, to show what that writer is worth."""

from bridge.avro.catalog import Schema
from bridge.commands import cli

Schema.write = Schema.encode  # type: ignore[assignment]
cli.main()
