"""What small networks on the front reach on each case's test rows."""

import logging
import math
from collections.abc import Iterator

import numpy as np

from benchmarks.cases import Case, load_cases
from benchmarks.local import LocalResult, local_search
from benchmarks.papers.protocol import arguments, print_table, spread
from narxsearch.api.model import Model
from narxsearch.api.search import Search

# By case: the most weights, and the test score to reach with them.
TARGETS = {"mackey_glass_17": (30, 1.6e-4), "tanks": (20, 0.40), "silverbox": (25, 1e-3)}


def searched(case: Case, seconds: float | None = None, **settings) -> LocalResult:
    """A search that sees the case's training rows alone."""
    logging.getLogger("narxsearch").setLevel(logging.ERROR)
    columns = {"target": case.targets, "inputs": case.inputs, "time": case.time}
    search = Search(**columns, horizon=case.horizon, simulate=not case.horizon, test=0, **settings)
    return local_search(search, case.training(), seconds=seconds)


def predicted(case: Case, model: Model) -> np.ndarray:
    frame, start = case.evaluation()
    table = model.backtest(frame, start, case.horizon) if case.horizon else model.simulate(frame, start)
    return table[case.targets].to_numpy(float)


def table(cases: list[Case], method: str, seeds: int, seconds: float) -> Iterator[list[object]]:
    for case in cases:
        (limit, target), scores, sizes = TARGETS[case.name], [], []
        for seed in range(seeds):
            front = searched(case, seconds, method=method, seed=seed).final_models.front
            # The front's last network within the limit is the best by validation: no test row chooses it.
            within = [final.model for final in front if final.model.weights <= limit]
            scores.append(case.scores(predicted(case, within[-1]))[0] if within else math.inf)
            sizes += [model.weights for model in within[-1:]]
        met = f"{sum(score <= target for score in scores)} of {seeds}"
        yield [case.name, f"{case.metric} {target:g} with {limit}", spread(scores), spread(sizes or [0]), met]


if __name__ == "__main__":
    parser = arguments(__doc__, "the cases' files")
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--cases", nargs="+", default=list(TARGETS), choices=list(TARGETS))
    args = parser.parse_args()
    rows = table(load_cases(args.data, args.cases), args.method, args.seeds, args.seconds)
    print_table(f"{args.method}, {args.seconds:g} s of CPU", ["case", "target", "test score", "weights", "met"], rows)
