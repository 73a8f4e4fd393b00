"""How much of a search its workers spend in training, and what a second worker adds, by default on Silverbox.

    python -m benchmarks.throughput DATA_FOLDER

The first search is held to one core. Trials there share it with Ray's start and MLflow, so their seconds overstate
their work: the CPU seconds of each kind of process say where the rest went. The driver's include the first trials
and the final fits. NARXSEARCH_PUBLIC_API=1 measures the same without the private shortcuts.
"""

import argparse
import tempfile
from pathlib import Path

from benchmarks.cases import load_cases
from benchmarks.watching import KINDS, print_table, watched_search


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with cases.toml")
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--case", default="silverbox", help="a case that is simulated")
    args = parser.parse_args()
    (case,) = load_cases(args.data.absolute(), [args.case])
    task = [case.folder / case.file, "--target", *case.targets, "--inputs", *case.inputs, "--simulate"]
    task += ["--budget", args.seconds, "--seed", args.seed]
    with tempfile.TemporaryDirectory() as scratch:
        searches = [
            (cores, workers, watched_search(Path(scratch), *task, "--workers", workers, one_core=cores == "one"))
            for cores, workers in (("one", 1), ("all", 1), ("all", 2))
        ]
    rows, one = [], searches[1][2]
    for cores, workers, search in searches:
        training = search.training_seconds()
        gains = [f"{len(search.trials) / len(one.trials):.2f}", f"{training / one.training_seconds():.2f}"]
        times = [f"{seconds:.1f}" for seconds in (training / workers, search.ends()[0], search.seconds)]
        cpu = ", ".join(f"{search.cpu_seconds[kind]:.0f}" for kind in KINDS)
        rows.append([cores, workers, len(search.trials), *gains, *times, cpu, f"{search.megabytes:.0f}"])
    gains = ["trials, times one worker's", "seconds of training, times one worker's"]
    times = ["in trials, s a worker", "first trial ends, s", "exit, s", f"CPU s: {', '.join(KINDS)}"]
    print_table(["cores", "workers", "trials", *gains, *times, "peak MB"], rows)


if __name__ == "__main__":
    main()
