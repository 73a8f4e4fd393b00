"""What two random walks cost a forecast when they are given as inputs, and how often the minimal model reads one.

python -m benchmarks.decoys DATA [CASE ...]
"""

import logging
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.cases import Case, load_cases
from benchmarks.local import local_search
from narxsearch import Search

DECOYS, SEEDS, TRIALS = ["decoy1", "decoy2"], 3, 30


def searched(case: Case, frame: pd.DataFrame, start: int, decoys: list[str]) -> tuple[float, bool]:
    """Return the best model's test error, and whether the minimal model reads a decoy."""
    task = {"target": case.targets, "inputs": case.inputs + decoys, "time": case.time, "horizon": case.horizon}
    final = local_search(Search(**task, test=0, trials=TRIALS), frame[:start]).final_models
    predicted = final.best.model.backtest(frame, start)[case.targets].to_numpy(float)
    return case.error(predicted), bool(set(decoys) & set(final.minimal.model.lags))


def main(data: str, *names: str) -> None:
    logging.disable(logging.WARNING)
    costs, reads = [], []
    for case in (case for case in load_cases(Path(data), list(names)) if case.horizon):
        frame, start = case.evaluation()
        plain = searched(case, frame, start, [])[0]
        for seed in range(SEEDS):
            walks = np.random.default_rng([seed, len(frame)]).normal(size=(len(DECOYS), len(frame))).cumsum(axis=1)
            error, read = searched(case, frame.assign(**dict(zip(DECOYS, walks, strict=True))), start, DECOYS)
            costs.append(error / plain)
            reads.append(read)
        print(f"{case.name:16} cost {np.round(costs[-SEEDS:], 3)}, read in {sum(reads[-SEEDS:])}", flush=True)
    print(f"mean cost {np.exp(np.mean(np.log(costs))):.3f}, worst {max(costs):.3f}")
    print(f"the minimal model reads a decoy in {sum(reads)} of {len(reads)} searches")


if __name__ == "__main__":
    main(*sys.argv[1:])
