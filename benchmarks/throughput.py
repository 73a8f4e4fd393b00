"""How much of a search its workers spend in training, and what a second worker adds, on the Silverbox case.

python -m benchmarks.throughput DATA_FOLDER
"""

import argparse
import tempfile
from pathlib import Path

from benchmarks.cases import load_cases
from benchmarks.watching import print_table, watched_search


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with cases.toml")
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    (case,) = load_cases(args.data.absolute(), ["silverbox"])
    task = [case.folder / case.file, "--target", *case.targets, "--inputs", *case.inputs, "--simulate"]
    task += ["--budget", args.seconds, "--seed", args.seed]
    with tempfile.TemporaryDirectory() as scratch:
        searches = {workers: watched_search(Path(scratch), *task, "--workers", workers) for workers in (1, 2)}
    rows = []
    for workers, search in searches.items():
        training, one = search.training_seconds(), searches[1]
        first = min(trial["started"] for trial in search.trials) - search.launched
        gains = [f"{len(search.trials) / len(one.trials):.2f}", f"{training / one.training_seconds():.2f}"]
        shares = [f"{training / workers / span:.0%}" for span in (args.seconds, search.ends()[-1] - first)]
        rows.append([workers, len(search.trials), *gains, *shares, f"{search.seconds:.1f}", f"{search.megabytes:.0f}"])
    gains = ["trials, times one worker's", "seconds of training, times one worker's"]
    shares = ["in trials, of the budget", "in trials, from the first to the last"]
    print_table(["workers", "trials", *gains, *shares, "wall s", "peak MB"], rows)


if __name__ == "__main__":
    main()
