"""Prints results as Markdown tables."""

from collections.abc import Iterable, Sequence


def table(head: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    lines = [" | ".join(map(str, row)) for row in (head, ["---"] * len(head), *rows)]
    print("\n".join(f"| {line} |" for line in lines), end="\n\n", flush=True)


def target(
    measure: str,
    value: float,
    *,
    at_least: float | None = None,
    at_most: float | None = None,
    unit: str = "x",
) -> list[str]:
    met = (at_least is None or value >= at_least) and (at_most is None or value <= at_most)
    goal = f"at least {at_least:g}" if at_least is not None else f"at most {at_most:g}"
    return [
        measure,
        f"{goal}{unit}",
        f"{value:.2f}{unit}" if unit == "x" else f"{value:.0f}{unit}",
        "met" if met else "**missed**",
    ]


def percentile(ordered: Sequence[float], share: float) -> float:
    return ordered[int(len(ordered) * share)]
