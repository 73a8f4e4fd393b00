"""Does evolution earn its keep? Its front against random genomes' and the sweep's, at equal numbers of trials."""

import math
from collections.abc import Iterable, Iterator
from unittest.mock import patch

import numpy as np

from benchmarks.cases import Case, load_cases
from benchmarks.fronts import predicted, searched
from benchmarks.papers.protocol import arguments, print_table
from narxsearch.evolution import breeding
from narxsearch.evolution.mutations import random_genome

METHODS = ("evolve", "random", "sweep")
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


def volumes(case: Case, method: str, trials: int, seed: int) -> tuple[float, float]:
    """By validation error, and by the same networks' test error. Random genomes follow evolution's founders."""
    operators = {random_genome: 1} if method == "random" else breeding.OPERATORS
    with patch.object(breeding, "OPERATORS", operators):
        found = searched(case, method="sweep" if method == "sweep" else "evolve", trials=trials, seed=seed)
    front = found.final_models.front
    return (
        hypervolume((one.model.weights, one.selection.error) for one in front),
        hypervolume((one.model.weights, case.error(predicted(case, one.model))) for one in front),
    )


def table(cases: list[Case], seeds: int, trials: int) -> Iterator[list[object]]:
    for case in cases:
        runs = [[volumes(case, method, trials, seed) for method in METHODS] for seed in range(seeds)]
        row: list[object] = [case.name]
        for medians in np.median(runs, axis=0).T:
            row += [f"**{value:.3f}**" if value == medians.max() else f"{value:.3f}" for value in medians]
        yield row


if __name__ == "__main__":
    parser = arguments(__doc__, "the cases' files")
    parser.add_argument("--trials", type=int, default=200)
    parser.add_argument("--cases", nargs="+")
    args = parser.parse_args()
    header = ["case", *(f"{method}, {rows}" for rows in ("validation", "test") for method in METHODS)]
    rows = table(load_cases(args.data, args.cases), args.seeds, args.trials)
    print_table(f"Median hypervolume after {args.trials} trials", header, rows)
