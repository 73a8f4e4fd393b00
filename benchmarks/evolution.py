"""Does evolution earn its keep? Its front against those of pruning alone and of random genomes, in equal time."""

import math
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from unittest.mock import patch

import numpy as np

from benchmarks.cases import Case, load_cases
from benchmarks.fronts import predicted, searched
from benchmarks.papers.protocol import arguments, print_table
from narxsearch.evolution import breeding
from narxsearch.evolution.guidance import PRUNINGS
from narxsearch.evolution.mutations import random_genome

OPERATORS = {"pruning": PRUNINGS, "random": {random_genome: 1}}
METHODS = ("evolution", *OPERATORS)
CASES = ["sunspots", "mackey_glass_17", "mackey_glass_30", "cement", "measles"]
CASES += ["gas_furnace", "tanks", "ced2", "hydraulic_actuator", "quarter_drone"]
# The reference point: a network this large, or an error of this many standard deviations, adds nothing.
MOST_WEIGHTS, WORST_ERROR = 400, 1.5


def hypervolume(points: Iterable[tuple[int, float]]) -> float:
    """The area that (weights, error) points dominate, on logarithms, over the width of the range of weights.

    Each point holds until the next, so one that validation chose and the test finds worse lowers the area.
    """
    steps = sorted((max(weights, 1), error) for weights, error in points if weights < MOST_WEIGHTS)
    ends = [weights for weights, _ in steps[1:]] + [MOST_WEIGHTS]
    heights = [math.log(WORST_ERROR / min(error, WORST_ERROR)) for _, error in steps]
    area = sum(math.log(end / step[0]) * height for step, end, height in zip(steps, ends, heights, strict=False))
    return area / math.log(MOST_WEIGHTS)


def volumes(case: Case, method: str, seconds: float, seed: int) -> tuple[float, float]:
    """By validation error, and by the same networks' test error. All start from evolution's founders."""
    with ExitStack() as patches:
        if method != "evolution":
            patches.enter_context(patch.object(breeding, "OPERATORS", OPERATORS[method]))
            patches.enter_context(patch.object(breeding, "laws", lambda *_: []))
        front = searched(case, seconds, method="evolve", seed=seed).final_models.front
    return (
        hypervolume((one.model.weights, one.selection.error) for one in front),
        hypervolume((one.model.weights, case.error(predicted(case, one.model))) for one in front),
    )


def table(cases: list[Case], seeds: int, seconds: float) -> Iterator[list[object]]:
    def cells(found: np.ndarray) -> list[str]:
        return [f"**{value:.2f}**" if value == row.max() else f"{value:.2f}" for row in found for value in row]

    medians = []
    for case in cases:
        runs = [[volumes(case, method, seconds, seed) for method in METHODS] for seed in range(seeds)]
        medians.append(np.median(runs, axis=0).T)
        yield [case.name, *cells(medians[-1])]
    yield ["mean", *cells(np.mean(medians, axis=0))]


if __name__ == "__main__":
    parser = arguments(__doc__, "the cases' files")
    parser.add_argument("--seconds", type=float, default=10)
    parser.add_argument("--cases", nargs="+", default=CASES)
    args = parser.parse_args()
    header = ["case", *(f"{method}, {rows}" for rows in ("validation", "test") for method in METHODS)]
    rows = table(load_cases(args.data, args.cases), args.seeds, args.seconds)
    print_table(f"Median hypervolume after {args.seconds:g} s of CPU", header, rows)
