"""The SQL that gives an engine a table for each topic, with no duplicates, and the views over them."""

import json
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from bridge.analytics import definitions
from bridge.analytics.definitions import VIEW_INPUTS
from bridge.analytics.columns import Column, columns_of, table_of
from bridge.avro import catalog

_CLICKHOUSE_TYPES = {
    "string": "String",
    "bytes": "String",
    "long": "Int64",
    "double": "Float64",
    "boolean": "Bool",
    "timestamp": "DateTime64(6, 'UTC')",
    "map": "Map(String, String)",
}
_DUCKDB_TYPES = {
    "string": "VARCHAR",
    "bytes": "BLOB",
    "long": "BIGINT",
    "double": "DOUBLE",
    "boolean": "BOOLEAN",
    "timestamp": "TIMESTAMPTZ",
    "map": "MAP(VARCHAR, VARCHAR)",
}


@dataclass(frozen=True)
class Where:
    """Where the engine finds the records."""

    kafka: str
    prefix: str
    registry: str
    directory: str
    absent: tuple[str, ...] = ()  # topics that the views need and an earlier release did not export


def _text(value: str) -> str:
    """A literal for ClickHouse or Spark."""
    return "'" + value.replace("\\", "\\\\").replace("'", "\\'") + "'"


def _standard_text(value: str) -> str:
    return "'" + value.replace("'", "''") + "'"


def _clickhouse_type(column: Column) -> str:
    """A record or list cannot be null there. It reads as one of nulls, or as an empty one."""
    if column.kind == "record":
        return f"Tuple({', '.join(f'`{part.name}` {_clickhouse_type(part)}' for part in column.parts)})"
    if column.kind == "array":
        return f"Array({_clickhouse_type(column.parts[0])})"
    return (
        f"Nullable({_CLICKHOUSE_TYPES[column.kind]})" if column.nullable else _CLICKHOUSE_TYPES[column.kind]
    )


def _clickhouse(topic: str, where: Where) -> Iterator[str]:
    table, name = table_of(topic), f"{where.prefix}.{topic}"
    columns = ",\n".join(
        f"  `{c.name}` {_clickhouse_type(c)} COMMENT {_text(c.doc)}" for c in columns_of(topic)
    )
    # The copies of an event share their time of receipt. Those of a record of the feed do not.
    order = "eventId" if topic == catalog.FEED else "(receivedAt, eventId) PARTITION BY toYYYYMM(receivedAt)"
    yield (
        f"CREATE TABLE IF NOT EXISTS {table}_stored (\n{columns}\n)\nENGINE = ReplacingMergeTree ORDER BY "
        f"{order}"
    )
    yield (
        f"CREATE TABLE IF NOT EXISTS {table}_kafka AS {table}_stored ENGINE = Kafka SETTINGS\n"
        f"  kafka_broker_list = {_text(where.kafka)}, kafka_topic_list = {_text(name)},\n"
        f"  kafka_group_name = {_text(f'{name}.clickhouse')}, kafka_format = 'AvroConfluent',\n"
        f"  format_avro_schema_registry_url = {_text(where.registry)},\n"
        "  input_format_avro_allow_missing_fields = 1, kafka_flush_interval_ms = 1000, "
        "kafka_thread_per_consumer = 1"
    )
    yield (
        f"CREATE MATERIALIZED VIEW IF NOT EXISTS {table}_pump TO {table}_stored AS SELECT * FROM "
        f"{table}_kafka"
    )
    yield f"CREATE OR REPLACE VIEW {table} AS SELECT * FROM {table}_stored FINAL"


def _spark(topic: str, where: Where) -> Iterator[str]:
    table, columns = table_of(topic), columns_of(topic)
    pattern = f"{where.prefix}.{topic}".replace(".", "[.]")  # unlike a name, it may match no topic
    yield (
        f"CREATE OR REPLACE TEMPORARY VIEW {table}_kafka USING kafka OPTIONS (\n"
        f"  'kafka.bootstrap.servers' {_text(where.kafka)}, 'subscribePattern' {_text(pattern)},\n"
        "  'kafka.isolation.level' 'read_committed')"
    )
    described = ",\n".join(f"  `{column.name}` COMMENT {_text(column.doc)}" for column in columns)
    schema = json.dumps(_undescribed(catalog.for_topic(topic).definition), separators=(",", ":"))
    yield (
        f"CREATE OR REPLACE TEMPORARY VIEW {table} (\n{described}\n) AS\n"
        "SELECT r.* FROM (\n"
        "  SELECT r, row_number() OVER (PARTITION BY r.eventId ORDER BY r.receivedAt) AS copy FROM (\n"
        "    -- Confluent's framing has five bytes before the Avro, and single-object encoding has ten.\n"
        "    SELECT from_avro(substring(value, IF(substring(value, 1, 1) = X'00', 6, 11)),\n"
        f"      {_text(schema)}, map()) AS r\n"
        f"    FROM {table}_kafka))\n"
        "WHERE copy = 1"
    )


def _undescribed(avro: Any) -> Any:
    if isinstance(avro, dict):
        return {name: _undescribed(part) for name, part in avro.items() if name not in ("doc", "generated")}
    return [_undescribed(part) for part in avro] if isinstance(avro, list) else avro


def _duckdb_type(column: Column) -> str:
    if column.kind == "record":
        return "STRUCT(" + ", ".join(f'"{part.name}" {_duckdb_type(part)}' for part in column.parts) + ")"
    return f"{_duckdb_type(column.parts[0])}[]" if column.kind == "array" else _DUCKDB_TYPES[column.kind]


def _duckdb(topic: str, where: Where) -> Iterator[str]:
    table = table_of(topic)
    if topic in where.absent:
        nulls = ", ".join(f'NULL::{_duckdb_type(c)} AS "{c.name}"' for c in columns_of(topic))
        yield f"CREATE OR REPLACE VIEW {table} AS -- this export has no such file\nSELECT {nulls} WHERE false"
        return
    yield (
        f"CREATE OR REPLACE VIEW {table} AS\n"
        f"SELECT * FROM read_parquet({_standard_text(f'{where.directory}/{table}.parquet')})\n"
        "QUALIFY row_number() OVER (PARTITION BY eventId ORDER BY receivedAt) = 1"
    )
    for column in columns_of(topic):
        yield f'COMMENT ON COLUMN {table}."{column.name}" IS {_standard_text(column.doc)}'


@dataclass(frozen=True)
class _Engine:
    tables: Callable[[str, Where], Iterator[str]]
    needs: str
    views: Callable[[], str]


ENGINES = {
    "clickhouse": _Engine(
        _clickhouse,
        "It needs kafka.schema_registry in the bridge's configuration. Run it in a database of its own.",
        partial(definitions.translated, "clickhouse"),
    ),
    "spark": _Engine(
        _spark,
        "It needs Spark 4, with the packages spark-sql-kafka-0-10 and spark-avro.",
        partial(definitions.translated, "spark"),
    ),
    "duckdb": _Engine(_duckdb, "It reads the files that `sbi-bridge export` writes.", lambda: "\n".join(map(definitions.text, ("macros", *definitions.VIEWS)))),
}


def script(name: str, topics: Iterable[str], where: Where) -> str:
    """Each statement ends in a semicolon at the end of a line."""
    engine = ENGINES[name]
    tables = (
        line for topic in dict.fromkeys([*VIEW_INPUTS, *topics]) for line in engine.tables(topic, where)
    )
    return (
        f"-- From `sbi-bridge schemas sql {name}`.\n-- {engine.needs}\n\n"
        + "".join(f"{s};\n" for s in tables)
        + "\n"
        + engine.views()
    )
