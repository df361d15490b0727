"""Charts how many sessions each slice had over time: python slice_chart.py EXPORT_DIR CHART.png

It needs duckdb and matplotlib, and the files from `sbi-bridge export EXPORT_DIR`.
"""

import subprocess
import sys

import duckdb
from matplotlib.figure import Figure

QUERY = """
SELECT concat('sst ', sst, ', sd ', sd) AS slice, epoch(moment) - min(epoch(moment)) OVER () AS second,
  sum(change) OVER (PARTITION BY sst, sd ORDER BY moment) AS sessions
FROM (
  SELECT sst, sd, startTime AS moment, 1 AS change FROM sessions
  UNION ALL SELECT sst, sd, endTime, -1 FROM sessions WHERE endTime IS NOT NULL
)
ORDER BY slice, moment
"""

directory, chart = sys.argv[1:]
command = [sys.executable, "-m", "bridge", "schemas", "sql", "duckdb", "--dir", directory]
duckdb.execute(subprocess.check_output(command, text=True))
rows = duckdb.execute(QUERY).fetchall()

figure = Figure(figsize=(7, 3), layout="constrained")
axes = figure.subplots()
for name in dict.fromkeys(row[0] for row in rows):
    _, seconds, sessions = zip(*(row for row in rows if row[0] == name), strict=True)
    axes.step(seconds, sessions, where="post", label=name)
    print(f"{name}: at most {max(sessions)} sessions, {sessions[-1]} at the end")
axes.set(xlabel="Seconds", ylabel="Open sessions", ylim=(0, None))
axes.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
figure.legend(loc="outside upper center", ncols=4, frameon=False)
figure.savefig(chart, dpi=110)
