"""`status`."""

import json
from argparse import Namespace
from typing import Any

import aiohttp

from bridge.commands.output import table
from bridge.config.loader import load_section
from bridge.config.settings import Admin
from bridge.errors import Transient
from bridge.logs import printable


async def status(arguments: Namespace) -> int:
    report = await _fetch(
        arguments.url or str(load_section(arguments.config, "admin", Admin).listen.from_here())
    )
    if arguments.json:
        print(json.dumps(report, indent=2))
    else:
        _show(report)
    troubled = any(row["state"] in ("failing", "refused") for row in report["subscriptions"])
    return int(troubled or bool(report["problems"]) or not report["ready"])


async def _fetch(url: str) -> Any:
    url = url if "://" in url else f"http://{url}"
    try:
        async with (
            aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(total=10)) as session,
            session.get(
                f"{url.rstrip('/').removesuffix('/status')}/status", raise_for_status=True
            ) as response,
        ):
            report = await response.json()
    except (aiohttp.ClientError, TimeoutError, ValueError) as error:
        raise Transient(f"no bridge's admin port answers at {url}: {printable(error)}") from None
    if not isinstance(report, dict) or "subscriptions" not in report:
        raise Transient(f"{url} is not a bridge's admin port")
    return report


def _withheld(row: Any) -> str | None:
    return f"not granted: {', '.join(row['eventsNotGranted'])}" if row["eventsNotGranted"] else None


def _show(report: Any) -> None:
    spool = report["spool"]
    facts = [
        "ready" if report["ready"] else "NOT READY",
        "leader" if report["leader"] else "follower",
        "Kafka up" if report["kafka"]["up"] else "KAFKA DOWN",
        f"{spool['records']} records in the spool" if spool else "no spool",
        f"{sum(row['count'] for row in report['events'])} events",
        f"{report['deadLetters']} dead letters",
    ]
    print(f"sbi-bridge {report['version']}: {', '.join(facts)}")
    for problem in report["problems"]:
        print(printable(f"problem with {problem['what']}: {problem['error']}"))
    for warning in report.get("warnings", ()):
        print(printable(f"warning about {warning['what']}: {warning['error']}"))
    columns = ("name", "apiRoot", "state", "lastEventAt")
    rows = [
        [*(row[column] for column in columns), row["error"] or row.get("remark") or _withheld(row)]
        for row in report["subscriptions"]
    ]
    print()
    table([("SUBSCRIPTION", "AT", "STATE", "LAST EVENT", "ERROR"), *rows])
