"""The waits that a user notices, and the dead time between trials: medians of three searches of the sunspots.

python -m benchmarks.latency
"""

import subprocess
import tempfile
import time
from itertools import pairwise
from pathlib import Path
from statistics import median

from benchmarks.watching import COMMAND, Watched, print_table, watched_search
from narxsearch.cli.search import EXAMPLE

BUDGET = 15


def command_seconds(*words: object) -> float:
    def once() -> float:
        begun = time.perf_counter()
        subprocess.run([*COMMAND, *map(str, words)], check=True, capture_output=True)
        return time.perf_counter() - begun

    return median(once() for _ in range(5))


def gap_ms(search: Watched, swept: tuple[bool, bool]) -> float:
    """Return the median time from one step's end to the next one's start, by whether each was of the sweep."""
    return 1000 * median(
        after["elapsed"] - before["elapsed"] - after["seconds"]
        for before, after in pairwise(search.steps)
        if (before["method"] == "sweep", after["method"] == "sweep") == swept
    )


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        two = [watched_search(Path(scratch), EXAMPLE, "--budget", BUDGET, "--workers", 2) for _ in range(3)]
        one = [
            watched_search(Path(scratch), EXAMPLE, "--budget", BUDGET, "--workers", 1, one_core=True) for _ in range(3)
        ]
        forecast = command_seconds("forecast", two[0].out / "best.json", EXAMPLE)
    rows = [
        ["`--help`", f"{command_seconds('--help'):.2f} s"],
        ["`forecast`", f"{forecast:.2f} s"],
        ["launch to the first finished trial, two workers", f"{median(search.ends()[0] for search in two):.1f} s"],
        ["the same, all on one core", f"{median(search.ends()[0] for search in one):.1f} s"],
        ["the last trial to the exit", f"{median(search.seconds - search.ends()[-1] for search in two):.1f} s"],
        [f"the exit, past a budget of {BUDGET} s", f"{median(search.seconds - BUDGET for search in two):.1f} s"],
    ]
    gaps = {"between Tune's trials": (True, True), "from the sweep to evolution": (True, False)}
    for name, swept in (gaps | {"between evolution's trials": (False, False)}).items():
        rows.append(
            [f"on one core, a worker's wait {name}", f"{median(gap_ms(search, swept) for search in one):.1f} ms"]
        )
    print_table(["what", "time"], rows)


if __name__ == "__main__":
    main()
