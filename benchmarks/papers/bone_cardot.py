"""Boné and Cardot (2011): added connections, learnt delays and boosting, one step and several steps ahead."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from importlib.resources import files
from itertools import product

import numpy as np
import pandas as pd

from benchmarks.mackey_glass import mackey_glass
from benchmarks.papers.protocol import Split, arguments, figure, from_drawn_weights, print_table
from benchmarks.papers.tar import tar_estimates
from narxsearch.models.families import Layout
from narxsearch.models.families.perceptrons import elman
from narxsearch.models.graph import Edge, Network
from narxsearch.training.boosting import Train
from narxsearch.training.curriculum import Optimiser, through_windows
from narxsearch.training.growth.constructive import best_explored, grow, most_relevant
from narxsearch.training.growth.delays import learn_delays
from narxsearch.training.optimisers.descent import EPOCHS_PER_ITERATION, gradient_descent
from narxsearch.training.settings import TrainingSettings
from narxsearch.training.training_set import TrainingSet

METHODS = {
    "BPTT": through_windows,
    "EBPTT": partial(grow, best_explored),
    "CBPTT": partial(grow, most_relevant),
    "delays": learn_delays,
    "boosting": through_windows,
}
# The paper's runs of a method and of boosting, and its most boosted networks.
RUNS, BOOSTED_RUNS, BOOSTED = 20, 5, 50
# The paper gives neither its scaling nor its epochs. On noisy rows, validation chooses among these.
SCALINGS, ITERATIONS = (None, (0, 1), (-1, 1)), (5, 15, 50, 150)
Choice = tuple[tuple[int, int] | None, int]


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    values: np.ndarray
    training: int
    noisy: bool
    hidden: tuple[int, ...]  # by method
    max_lag: int
    added: int
    k: tuple[float, float]  # of boosting, one step ahead and several
    means: tuple[str, ...]  # the paper's, by method (Tables 2 and 4)
    best_runs: tuple[str, ...]  # Tables 3 and 5
    several_steps: dict[int, tuple[float, ...]]  # BPTT, EBPTT, CBPTT and quadratic boosting (Tables 6 to 8)

    def network(self, method: str) -> Network:
        return elman(Layout(0, 1, hidden=(self.hidden[list(METHODS).index(method)],)))

    def settings(self, method: str, iterations: int, step: int = 0) -> TrainingSettings:
        size, boost = self.network(method).size, BOOSTED * (method == "boosting")
        most = {"boosting": BOOSTED * size, "delays": 2 * size}.get(method, size + self.added)
        return TrainingSettings(
            "bptt",
            decay=0.0,
            iterations=iterations,
            boost=boost,
            boost_k=self.k[step > 1],
            max_weights=most,
            max_lag=self.max_lag,
        )

    def squares(self, estimates: np.ndarray) -> np.ndarray:
        """Each test row's part in the NMSE; times 1000 on the series without noise."""
        return np.square(estimates - self.values[self.training :]) / self.values.var() * (1 if self.noisy else 1000)

    def cell(self, squares: np.ndarray) -> str:
        """Sunspots have two test sets."""
        return " / ".join(figure(part.mean()) for part in np.split(squares, [35] if self.noisy else []))


def cases() -> list[Case]:
    sunspots = pd.read_csv(str(files("narxsearch") / "data/sunspots.csv")).sunspots.to_numpy(float)[:280]
    return [
        Case(
            *("Sunspots", sunspots, 221, True, (12, 2, 2, 3, 12), 20, 4, (20, 20)),
            ("0.102 / 0.371", "0.096 / 0.320", "0.094 / 0.281", "", "0.090 / 0.296"),
            ("0.084 / 0.300", "0.078 / 0.227", "0.092 / 0.251", "0.081 / 0.261", "0.078 / 0.250"),
            {2: (0.88, 0.53, 0.69, 0.40), 4: (1.22, 0.80, 1.17, 0.73), 6: (1.02, 0.84, 1.01, 0.68)},
        ),
        Case(
            *("Mackey-Glass 17", mackey_glass(17), 500, False, (7, 6, 6, 6, 7), 34, 10, (100, 100)),
            ("0.99", "0.62", "1.66", "", "0.16"),
            ("0.23", "0.13", "0.14", "0.15", "0.15"),
            {6: (321, 232, 321, 15.2)},
        ),
        Case(
            *("Mackey-Glass 30", mackey_glass(30), 500, False, (7, 6, 6, 6, 7), 34, 10, (100, 200)),
            ("13.1", "1.8", "2.51", "", "0.45"),
            ("0.89", "0.05", "0.73", "", "0.41"),
            {6: (8.9, 6.4, 8.3, 1.92)},
        ),
    ]


def best_of_all(optimise: Optimiser, network: Network, training: TrainingSet, ranked: list[Edge]) -> Edge:
    """The paper's EBPTT tries every candidate, where the trainer tries as many as half its iterations."""
    settings = replace(training.settings, iterations=2 * len(ranked))
    return best_explored(optimise, network, replace(training, settings=settings), ranked)


def trainer(method: str, exhaustive: bool = False) -> Train:
    """Gradient descent from weights within ±0.3."""
    way = partial(grow, best_of_all) if exhaustive and method == "EBPTT" else METHODS[method]
    return partial(from_drawn_weights, lambda network, rng: rng.uniform(-0.3, 0.3, network.size), way, gradient_descent)


@cache
def chosen(case: Case, method: str) -> Choice:
    """The scaling and the iterations. Boosting takes those of BPTT, and EBPTT those of CBPTT."""
    if not case.noisy:
        return None, max(ITERATIONS)
    if method in (like := {"boosting": "BPTT", "EBPTT": "CBPTT"}):
        return chosen(case, like[method])

    def error(choice: Choice) -> float:
        split = Split(case.values, case.training, onto=choice[0])
        return split.validation_error(case.network(method), case.settings(method, choice[1]), trainer(method))

    return min(product(SCALINGS, ITERATIONS), key=error)


def runs(case: Case, method: str, seeds: int, step: int = 0, choice: Choice | None = None) -> np.ndarray:
    """[seed, test row] of `Case.squares`."""
    onto, iterations = choice or chosen(case, method)
    split, settings = Split(case.values, case.training, onto=onto), case.settings(method, iterations, step)
    fits = (split.fit(case.network(method), settings, seed, trainer(method, case.noisy), step) for seed in range(seeds))
    return case.squares(np.array([split.test_estimates(fit) for fit in fits]))


def one_step(case: Case, seeds: int) -> Iterator[list[object]]:
    def cells(squares: np.ndarray) -> tuple[str, str]:
        return case.cell(squares.mean(axis=0)), case.cell(squares[squares.mean(axis=1).argmin()])

    for method, mean, best in zip(METHODS, case.means, case.best_runs, strict=True):
        count = (BOOSTED_RUNS if method == "boosting" else RUNS) if case.noisy else seeds
        (our_mean, our_best), (onto, iterations) = cells(runs(case, method, count)), chosen(case, method)
        yield [method, mean, our_mean, best, our_best, onto or "standardised", EPOCHS_PER_ITERATION * iterations]
    if case.noisy:
        every = [runs(case, "delays", BOOSTED_RUNS, choice=choice) for choice in product(SCALINGS, ITERATIONS)]
        our_mean, our_best = cells(np.vstack(every))
        yield ["delays, in every set-up", "", our_mean, "", our_best, "", ""]
        tar = tar_estimates(case.values, case.training, (4, 12), 3)
        yield ["TAR", "0.097 / 0.280", case.cell(case.squares(tar)), *[""] * 4]
        yield ["last value", "0.427 / 0.966", case.cell(case.squares(case.values[case.training - 1 : -1])), *[""] * 4]
    else:
        split = Split(case.values, case.training)
        fits = (split.fit(case.network("BPTT"), TrainingSettings(iterations=150), seed) for seed in range(seeds))
        our_mean, our_best = cells(case.squares(np.array([split.test_estimates(fit) for fit in fits])))
        yield ["`lm`", "", our_mean, "", our_best, "standardised", ""]


def several_steps(case: Case, seeds: int) -> Iterator[list[object]]:
    for step, published in case.several_steps.items():
        pairs = zip(("BPTT", "EBPTT", "CBPTT", "boosting"), published, strict=True)
        yield [step, *(f"*{theirs:g}*; {figure(runs(case, name, seeds, step).mean())}" for name, theirs in pairs)]


def main() -> None:
    parser, every = arguments(__doc__), {case.name: case for case in cases()}
    parser.add_argument("--part", choices=("one-step", "multi-step"), help="default: both")
    parser.add_argument("--series", nargs="+", default=list(every), choices=list(every))
    args = parser.parse_args()
    for case in map(every.__getitem__, args.series):
        title = f"{case.name}, NMSE{' × 1000' * (not case.noisy)}"
        if args.part != "multi-step":
            header = ["method", "paper's mean", "ours", "paper's best run", "ours", "scaling", "epochs"]
            print_table(f"{title}:", header, one_step(case, args.seeds))
        if args.part != "one-step":
            header = ["steps", "BPTT", "EBPTT", "CBPTT", "boosting"]
            print_table(f"{title}; the paper's mean in italics:", header, several_steps(case, args.seeds))


if __name__ == "__main__":
    main()
