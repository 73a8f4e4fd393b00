"""`refit` on many series: its CPU time, and its error on later rows beside a new search's.

    python -m benchmarks.refit [--series 10000] [--seconds 60] [--keep FOLDER]

A search sees the first rows of simulated sales. A year later its best model is refitted, with a tenth more series, and
a new search runs on the same rows. All forecast the year after that. `--keep` saves the searches' models for next time.
"""

import argparse
import tempfile
import time
from pathlib import Path

import pandas as pd
from threadpoolctl import threadpool_limits

import narxsearch
from benchmarks.local import local_search
from benchmarks.panels import mase
from benchmarks.shops import sales
from narxsearch.models.engines.engine import compile_kernel

ROWS, HORIZON, SEASON = 100, 12, 12


def searched(rows: pd.DataFrame, seconds: float, path: Path) -> narxsearch.Model:
    if not path.exists():
        search = narxsearch.Search(target="y", inputs="promotion", horizon=HORIZON, test=0)
        local_search(search, rows, seconds=seconds).final_models.best.model.save(path)
    return narxsearch.load(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--series", type=int, default=10_000)
    parser.add_argument("--seconds", type=float, default=60, help="of CPU time for each search")
    parser.add_argument("--keep", type=Path)
    args = parser.parse_args()
    frame = sales(args.series, ROWS + HORIZON, promotions=True)
    month = frame.index % (ROWS + HORIZON)
    past, later = frame[month < ROWS], frame[month >= ROWS]
    earlier = frame[(month < ROWS - HORIZON) & (frame.unique_id < args.series / 1.1)]
    with tempfile.TemporaryDirectory() as scratch:
        folder = args.keep or Path(scratch)
        models = {"old model": searched(earlier, args.seconds, folder / "old.json")}
        models["new search"] = searched(past, args.seconds, folder / "new.json")
        past.to_csv(data := Path(scratch, "sales.csv"), index=False)
        compile_kernel()
        with threadpool_limits(1):
            begun = time.process_time()
            models["refit"] = models["old model"].refit(data, tracking_uri="none")
            models["refit"].save(Path(scratch, "refit.json"))
    print(f"The refit took {time.process_time() - begun:.1f} s of CPU time, with reading and saving.")
    for name, model in models.items():
        found = model.forecast(frame.assign(y=frame.y.where(month < ROWS)), level=80)
        covered = later.y.between(found.y_lo_80.to_numpy(), found.y_hi_80.to_numpy()).mean()
        error = mase(past, later, found.y.to_numpy(), SEASON)
        print(f"{name:10}  MASE {error:.4f}  the 80 % interval holds {covered:.1%}")


if __name__ == "__main__":
    main()
