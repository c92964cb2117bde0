"""Timing and printing."""

import time
from collections.abc import Callable, Iterable, Sequence

from tabulate import tabulate


def best_seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The shortest of a few timings."""
    timings = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        timings.append(time.perf_counter() - start)
    return min(timings)


def show(title: str, headings: Sequence[str], lines: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table."""
    table = tabulate(list(lines), headings, tablefmt="github", disable_numparse=True)
    print(f"\n{title}\n\n{table}", flush=True)
