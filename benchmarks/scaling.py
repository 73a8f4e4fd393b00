"""A search's time and memory as its data grows to a million rows.

python -m benchmarks.scaling
"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from benchmarks.watching import print_table, watched_search


def plant(rows: int) -> pd.DataFrame:
    """A saturating actuator before a second-order lag, logged each minute."""
    rng = np.random.default_rng(0)
    u = lfilter([0.5], [1, -0.8], rng.normal(size=rows))
    y = lfilter([0, 0.3], [1, -1.2, 0.45], np.tanh(2 * u)) + 0.02 * rng.normal(size=rows)
    return pd.DataFrame({"time": pd.date_range("2020", periods=rows, freq="min"), "u": u.round(5), "y": y.round(5)})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[10_000, 100_000, 1_000_000])
    parser.add_argument("--seconds", type=float, default=30)
    parser.add_argument("--simulate", action="store_true", help="instead of forecasting 10 rows ahead")
    args = parser.parse_args()
    task = ["--target", "y", "--inputs", "u", *(["--simulate"] if args.simulate else ["--horizon", 10])]
    table = []
    with tempfile.TemporaryDirectory() as scratch:
        for rows in args.rows:
            plant(rows).to_csv(data := Path(scratch, "plant.csv"), index=False)
            search = watched_search(Path(scratch), data, *task, "--budget", args.seconds, "--workers", 2)
            error = json.loads((search.out / "result.json").read_text())["best"]["test_error"]
            times = [f"{seconds:.1f}" for seconds in (search.ends()[0], search.ends()[-1], search.seconds)]
            table.append([f"{rows:,}", len(search.trials), *times, f"{search.megabytes:.0f}", f"{error:.4f}"])
    times = ["first trial ends, s", "last trial ends, s", f"exit, s (budget {args.seconds:g})"]
    print_table(["rows", "trials", *times, "peak MB", "test error"], table)


if __name__ == "__main__":
    main()
