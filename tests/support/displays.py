"""What a real browser and Prometheus make of a bridge."""

import os
import re

import yaml

from tests.support import needs
from tests.support.world import ROOT, run

RULES = ROOT / "helm" / "sbi-bridge" / "files" / "rules.yaml"


async def page_of(url, directory):
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    flags += "--disable-component-update --disable-sync --virtual-time-budget=1500 --dump-dom"
    flags += " --no-sandbox" if os.geteuid() == 0 else ""
    browser = needs.program("chromium", "chromium-browser", "google-chrome")
    return (await run(browser, *flags.split(), f"--user-data-dir={directory}", url)).out


async def alerts_of(metrics, directory, after="15s"):
    """The names of the alerts that fire once these metrics have held for a time, each with its severity."""
    series = re.findall(r"^(sbi_\S*(?:\{.*\})?) (\S+)$", metrics, re.MULTILINE)
    inputs = [{"series": name, "values": f"{float(value):f}x100"} for name, value in series]
    check = {"expr": 'count by (alertname, severity) (ALERTS{alertstate="firing"})', "eval_time": after}
    test = {"interval": "15s", "input_series": inputs, "promql_expr_test": [check]}
    file = directory / "alerts.yaml"
    file.write_text(
        yaml.safe_dump({"rule_files": [str(RULES)], "evaluation_interval": "15s", "tests": [test]})
    )
    ran = await run(
        needs.program("promtool"), "test", "rules", file
    )  # it expects none, and lists those it got
    assert ran.code == 0 or "got:" in ran.out + ran.err, ran.out + ran.err
    return dict(re.findall(r'alertname="(\w+)", severity="(\w+)"', ran.out + ran.err))
