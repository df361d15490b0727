"""`make judge`: many networks, against DuckDB and ClickHouse."""

import argparse
import asyncio
import sys
import tempfile
from collections import Counter
from pathlib import Path

from tests.analytics.judge.network import Network
from tests.analytics.judge.trial import trial
from tests.support.release import installed

AT_ONCE = 50


async def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--seeds", type=int, default=300)
    parser.add_argument("--engines", nargs="+", default=["duckdb", "clickhouse"])
    parser.add_argument("--release", help="judge the SQL of this version, such as 0.2.0")
    arguments = parser.parse_args()
    release = arguments.release and await installed(arguments.release)
    seeds, counts = range(arguments.first, arguments.first + arguments.seeds), Counter()
    for start in range(0, len(seeds), AT_ONCE):
        with tempfile.TemporaryDirectory() as directory:
            found = await trial(seeds[start : start + AT_ONCE], Path(directory), arguments.engines, release)
        for (seed, law), words in {(seed, law): words for seed, law, words in reversed(found)}.items():
            counts[law] += 1
            if counts[law] <= 3:
                print(f"seed {seed} breaks law {law}\n  {words}\n  {Network(seed).traits}", flush=True)
    print(
        f"{len(seeds)} networks.", *(f"{n} break law {law}." for law, n in sorted(counts.items())), sep="\n"
    )
    return bool(counts)


sys.exit(asyncio.run(main()))
