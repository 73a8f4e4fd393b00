"""Time and memory as the number of series grows, beside statsforecast's AutoETS.

python -m benchmarks.many_series [--series 1000 10000 100000] [--peer PYTHON]

`--peer` is an interpreter that has statsforecast; by default this one.
"""

import argparse
import io
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

from benchmarks.panels import mase
from benchmarks.shops import sales
from benchmarks.watching import COMMAND, print_table, watched_search

ROWS, HORIZON, SEASON, PEER_SERIES = 100, 12, 12, 1000
AUTO_ETS = f"""
import os, sys, time
import pandas as pd
from statsforecast import StatsForecast
from statsforecast.models import AutoETS
rows = pd.read_csv(sys.argv[1], parse_dates=["ds"])
StatsForecast([AutoETS({SEASON})], "MS").forecast({HORIZON}, rows.head({ROWS}))
begun = time.monotonic()
found = StatsForecast([AutoETS({SEASON})], "MS", n_jobs=len(os.sched_getaffinity(0))).forecast({HORIZON}, rows)
print(time.monotonic() - begun)
found.to_csv(sys.stdout, index=False)
"""


def written(series: int, path: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Write the series' first rows, and return those and the later ones of the series that the peer gets too."""
    frame = sales(series, ROWS + HORIZON)
    later = frame.index % (ROWS + HORIZON) >= ROWS
    frame[~later].to_csv(path, index=False)
    compared = frame["unique_id"] < PEER_SERIES
    return frame[~later & compared], frame[later & compared]


def timed_forecast(model: Path, data: Path) -> tuple[pd.DataFrame, float, float]:
    """Return the command's table, its seconds and its peak memory in MB."""
    begun, command = time.monotonic(), [*COMMAND, "forecast", str(model), str(data), "--level", "80"]
    with tempfile.TemporaryFile() as out:
        _, status, usage = os.wait4(subprocess.Popen(command, stdout=out).pid, 0)
        seconds = time.monotonic() - begun
        if status:
            raise SystemExit("The forecast failed.")
        out.seek(0)
        return pd.read_csv(out), seconds, usage.ru_maxrss / 1e3


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--series", type=int, nargs="+", default=[1000, 10_000, 100_000])
    parser.add_argument("--trials", type=int, default=6)
    parser.add_argument("--peer", default=sys.executable)
    args, table = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as scratch:
        data = Path(scratch, "sales.csv")
        for series in args.series:
            past, later = written(series, data)
            search = watched_search(Path(scratch), data, "--horizon", HORIZON, "--trials", args.trials, "--test", 0)
            rows, seconds, megabytes = timed_forecast(search.out / "best.json", data)
            assert (
                len(rows)
                == series * HORIZON
                == HORIZON * json.loads((search.out / "result.json").read_text())["series"]
            )
            error = mase(past, later, rows["y"].to_numpy()[: len(later)], SEASON)
            figures = (search.seconds, search.megabytes, seconds, megabytes, series / (search.seconds + seconds))
            table.append([f"{series:,}", *(f"{figure:,.0f}" for figure in figures), f"{error:.3f}"])
        past, later = written(PEER_SERIES, data)
        printed = subprocess.run([args.peer, "-c", AUTO_ETS, data], check=True, capture_output=True, text=True).stdout
    first, _, rest = printed.partition("\n")
    error = mase(past, later, pd.read_csv(io.StringIO(rest))["AutoETS"].to_numpy(), SEASON)
    table.append(
        [
            f"AutoETS, {PEER_SERIES:,}",
            f"{float(first):.0f}",
            "",
            "",
            "",
            f"{PEER_SERIES / float(first):.0f}",
            f"{error:.3f}",
        ]
    )
    print_table(["series", "search, s", "peak MB", "forecast, s", "peak MB", "series a second", "MASE"], table)


if __name__ == "__main__":
    main()
