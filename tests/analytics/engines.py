"""Runs a script, then queries, in a real engine. Each runs as a process of its own, since it brings threads.

python -m tests.analytics.engines ENGINE SCRIPT QUERIES COUNTS prints the rows of each query as JSON.
COUNTS says how many rows each table will have, which ClickHouse must be waited for.
"""

import asyncio
import json
import os
import re
import sys
from pathlib import Path

from bridge.sandbox.waiting import until

SPARK_PACKAGES = ("spark-sql-kafka-0-10_2.13", "spark-avro_2.13")


def statements(script):
    return [statement for statement in script.split(";\n") if statement.strip()]


def clickhouse(script, counts):
    from chdb.session import Session

    session = Session(str(Path.cwd() / "clickhouse"))

    def ask(query):
        return json.loads(session.query(query, "JSONCompact").bytes())["data"]

    for statement in statements(script):
        try:
            session.query(statement)
        except RuntimeError as error:  # chdb says this of a Kafka table that it did create
            if "Shutdown was called" not in str(error):
                raise
    for table, count in counts.items():
        query = f"SELECT count() FROM {table}"
        asyncio.run(until(lambda query=query, count=count: int(ask(query)[0][0]) >= count, table, 90))
    return ask


def duckdb(script, counts):
    import duckdb

    duckdb.execute(script)
    return lambda query: duckdb.execute(query).fetchall()


def library(jar):
    return re.split(r"-\d", jar.name)[0]


def spark(script, counts):
    import pyspark
    from pyspark.sql import SparkSession

    from bridge.sandbox import maven

    paths = [
        asyncio.run(maven.class_path(f"org.apache.spark:{name}:{pyspark.__version__}"))
        for name in SPARK_PACKAGES
    ]
    # As under --packages, Spark's own version of a library wins.
    own = {library(jar) for jar in (Path(pyspark.__file__).parent / "jars").iterdir()}
    jars = [jar for path in paths for jar in path.split(os.pathsep) if library(Path(jar)) not in own]
    options = {
        "spark.driver.extraClassPath": os.pathsep.join(jars),
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.sql.shuffle.partitions": "2",
    }
    session = SparkSession.builder.master("local[2]").config(map=options).getOrCreate()
    for statement in statements(script):
        session.sql(statement)
    return lambda query: [list(row) for row in session.sql(query).collect()]


if __name__ == "__main__":
    engine, script, queries, counts = sys.argv[1:]
    ask = globals()[engine](Path(script).read_text(), json.loads(counts))
    print(json.dumps([ask(query) for query in json.loads(queries)], default=str), flush=True)
    if engine == "clickhouse":
        os._exit(0)  # it takes long to close its consumers
