"""The laws of ClickHouse's minute tables. They may know less than the views, and never something else."""

from collections import Counter

from tests.analytics.judge.laws import false_completeness, millis, told
from tests.analytics.judge.network import LENGTH
from tests.analytics.judge.telling import UPF

MARGIN = 3000  # by which the clocks may move a period's ends


def is_tidy(traits):
    ordinary = not (traits.skewed or traits.late or traits.twins or traits.lossy) and traits.mishap == "none"
    return ordinary and traits.upf_style != "clock" and traits.second_upf_feed != "unaligned"


def is_countable(traits):
    """Whether its reports decide how many bytes there were."""
    return not (traits.lossy or traits.twins)


def unconserved(tellings, views):
    """Of all networks together, since the bytes that have no slice tell of none."""
    least = most = 0
    for telling in tellings:
        reports = [report for report in telling.reports if report.source == UPF]
        most += (whole := told(reports))
        least += whole if is_countable(telling.traits) else whole // 2
    for table in ("slice_minute", "cell_minute"):
        if not least <= (shown := sum(row["totalBytes"] or 0 for row in views[table])) <= most:
            yield f"{table} has {shown} bytes, and was told of {least} to {most}"


def misplaced(telling, rows):
    network = telling.network
    named = [
        h for h in network.holdings if h.session.kind != "ethernet" or "supi" in telling.traits.upf_names
    ]
    mistakable = sum(_bytes(h, 0, LENGTH) for h in network.holdings if h.session.hurt)
    for sst, shown in _sums(rows["slice_minute"], "sst").items():
        if shown > (moved := sum(_bytes(h, 0, LENGTH) for h in named if h.session.sst == sst)) + mistakable:
            yield f"slice {sst} has {shown} bytes, and moved {moved}"
    # A location that is over 65 s late is beyond what they wait for, and a missed one cannot be known.
    timely = not (telling.traits.late or telling.traits.lossy)
    for cell, shown in _sums(rows["cell_minute"], "cellId").items() if timely else ():
        moved = sum(
            _bytes(h, since - MARGIN, till + MARGIN)
            for ue, its, since, till in _stays(network)
            for h in named
            if (h.session.ue, its) == (ue, int(cell))
        )
        if shown > moved + mistakable:
            yield f"cell {cell} has {shown} bytes, and moved {moved}"


def inexact(telling, rows):
    network, stays = telling.network, _stays(telling.network)
    slices, cells, blurred = Counter(), Counter(), set()

    def cell_of(ue, since, till):
        at = max(since, till - 1999)
        return next(
            (cell for its, cell, a, b in stays if its == ue and a <= min(at, since + 2000) and at < b), None
        )

    def count(session, since, till, figure, amount=1):
        slices[till // 60_000, session.sst, figure] += amount
        cells[till // 60_000, cell_of(session.ue, since, till), figure] += amount

    for session in network.sessions:
        count(session, session.start, session.start, "setups")
        for edge in range(60_000, LENGTH, 60_000):
            if session.start < edge <= (session.end or LENGTH):
                count(session, edge - 1, edge - 1, "sessions")
    for holding, (start, end) in {(r.spans[0][0], r.period) for r in telling.reports if r.source == UPF}:
        if holding.session.kind != "ethernet" or "supi" in telling.traits.upf_names:
            count(holding.session, start, end - 1, "totalBytes", _bytes(holding, start, end))
        # A report with no stamp ends at its receipt, some milliseconds later, and so may fall after a move.
        moves = (since for ue, _, since, _ in stays if ue == holding.session.ue)
        if not telling.traits.upf_stamps and any(0 <= move - (end - 2000) <= 40 for move in moves):
            blurred.add(("cell_minute", (end - 1) // 60_000, "totalBytes"))
    for ue, cell, since, _ in stays:
        cells[since // 60_000, cell, "handovers"] += any((u, till) == (ue, since) for u, _, _, till in stays)

    for table, key, true in (("slice_minute", "sst", slices), ("cell_minute", "cellId", cells)):
        shown = {(millis(row["minute"]) // 60_000, int(row[key])): row for row in rows[table]}
        figures = {figure for _, _, figure in true} - ({"setups"} if telling.traits.fate else set())
        for minute, place in {*shown, *((minute, place) for minute, place, _ in true)}:
            for figure in figures if place is not None and minute < LENGTH // 60_000 - 1 else ():
                found, right = shown.get((minute, place), {}).get(figure) or 0, true[minute, place, figure]
                if found != right and (table, minute, figure) not in blurred:
                    yield f"{table} has {figure} {found} in minute {minute} at {place}, for {right}"


def falsely_complete(bridge, rows, had_all_come):
    """Law 5 holds `slice_load` to the truth, and so any minute that claims more. It must claim something."""
    exact = {(row["sst"], row["minute"]): row for row in rows["slice_load"]}
    for row in rows["slice_minute"]:
        start = millis(row["minute"])
        if 0 <= start < LENGTH - 60_000 and (other := exact.get((row["sst"], row["minute"]))):
            if row["complete"] and other["complete"] is False:
                yield from false_completeness(bridge, {"slice_load": [row]}, had_all_come)
            elif not row["complete"] and bridge.is_sound(start):
                yield f"{row} lacks nothing"


def _bytes(holding, since, till):
    return sum(holding.session.rates) * max(0, min(till, holding.till) - max(since, holding.since))


def _sums(rows, key):
    sums = Counter()
    for row in rows:
        sums[row[key]] += row["totalBytes"] or 0
    return sums


def _stays(network):
    """Each a UE, its cell, and the start and end."""
    stays, last = [], {}
    for at, ue, cell in network.whereabouts:
        if ue in last and last[ue][1] != cell:
            last.pop(ue)[3] = at
        if ue not in last and cell is not None:
            stays.append(last.setdefault(ue, [ue, cell, at, 2 * LENGTH]))
    return stays
