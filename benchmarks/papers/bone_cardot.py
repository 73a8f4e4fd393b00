"""Boné and Cardot (2011): added connections, learnt delays and boosting, one step and several steps ahead."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from importlib.resources import files
from itertools import product

import numpy as np
import pandas as pd

from benchmarks.mackey_glass import mackey_glass
from benchmarks.papers.protocol import Split, arguments, figure, print_table, spread
from benchmarks.papers.tar import tar_estimates
from narxsearch.evaluation.candidate import Candidate
from narxsearch.models.ensemble import Ensemble
from narxsearch.models.families import Layout
from narxsearch.models.families.perceptrons import elman, recurrent
from narxsearch.models.graph import Network
from narxsearch.training.curriculum import through_windows
from narxsearch.training.growth.constructive import best_explored, grow, most_relevant
from narxsearch.training.growth.delays import learn_delays
from narxsearch.training.optimisers.descent import gradient_descent
from narxsearch.training.optimisers.marquardt import levenberg_marquardt
from narxsearch.training.settings import TrainingSettings

OPTIMISERS = {"bptt": gradient_descent, "lm": levenberg_marquardt}
METHODS = {
    "BPTT": through_windows,
    "EBPTT": partial(grow, best_explored),
    "CBPTT": partial(grow, most_relevant),
    "delays": learn_delays,
    "boosting": through_windows,
}
DECAYS = (0.01, 0.1, 1.0, 10.0, 30.0, 100.0)
# Iterations and boosted networks, one step ahead and several.
ONE_STEP, SEVERAL_STEPS = (150, 10), (60, 10)


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    split: Split
    parts: tuple[slice, ...]  # of the test rows
    unit: float  # of NMSE in the tables
    hidden: dict[str, int]
    max_lag: int
    added: int
    k: float
    one_step: dict[str, str]  # the paper's means (Tables 2 and 4), and for delays its best run (Tables 3 and 5)
    several_steps: dict[int, tuple[float, ...]]  # BPTT, EBPTT, CBPTT and quadratic boosting (Tables 6 to 8)

    def network(self, method: str) -> Network:
        return elman(Layout(0, 1, hidden=(self.hidden[method],)))

    def nmse(self, estimates: np.ndarray, part: slice = slice(None)) -> float:
        return float(np.square(estimates - self.split.test)[part].mean() / self.split.values.var() / self.unit)

    def cell(self, runs: list[np.ndarray]) -> str:
        return " / ".join(spread(self.nmse(estimates, part) for estimates in runs) for part in self.parts)


def cases() -> list[Case]:
    sunspots = pd.read_csv(str(files("narxsearch") / "data/sunspots.csv")).sunspots.to_numpy(float)[:280]
    sizes, whole = dict(zip(METHODS, (7, 6, 6, 6, 7), strict=True)), (slice(None),)

    def published(*figures: str) -> dict[str, str]:
        return dict(zip(METHODS, figures, strict=True))

    return [
        Case(
            *("Sunspots", Split(sunspots, 221), (slice(35), slice(35, None)), 1.0),
            *(dict(zip(METHODS, (12, 2, 2, 3, 12), strict=True)), 20, 4, 20.0),
            published("0.102 / 0.371", "0.096 / 0.320", "0.094 / 0.281", "best 0.081 / 0.261", "0.090 / 0.296"),
            {2: (0.88, 0.53, 0.69, 0.40), 4: (1.22, 0.80, 1.17, 0.73), 6: (1.02, 0.84, 1.01, 0.68)},
        ),
        Case(
            *("Mackey-Glass 17", Split(mackey_glass(17), 500), whole, 1e-3, sizes, 34, 10, 100.0),
            published("0.99", "0.62", "1.66", "best 0.15", "0.16"),
            {2: (179, 101, 124, 0.28), 4: (8, 4, 7, 0.54), 6: (321, 232, 321, 15.2), 12: (167, 158, 156, 8.66)},
        ),
        Case(
            *("Mackey-Glass 30", Split(mackey_glass(30), 500), whole, 1e-3, sizes, 34, 10, 200.0),
            published("13.1", "1.8", "2.51", "none", "0.45"),
            {2: (19.9, 3.3, 9.7, 0.48), 4: (2.2, 1.6, 2.1, 0.43), 6: (8.9, 6.4, 8.3, 1.92), 10: (892, 73.7, 383, 204)},
        ),
    ]


@cache
def validated_decay(case: Case, network: Network, trainer: str) -> float:
    """The weight decay under which the plain network does best on blocked folds of the training rows."""

    def error(decay: float) -> float:
        settings = TrainingSettings(trainer=trainer, initialiser="small", decay=decay)
        return Candidate(network, "none", settings, 0).run(case.split.problem).error

    return min(DECAYS, key=error)


def fits(case: Case, method: str, optimiser: str, seeds: int, step: int = 0) -> list[Ensemble]:
    network, (iterations, boosted) = case.network(method), SEVERAL_STEPS if step else ONE_STEP
    decay = validated_decay(case, network, optimiser)
    settings = TrainingSettings(
        initialiser="small", decay=decay, iterations=iterations, max_lag=case.max_lag, boost_k=case.k
    )
    if method == "boosting":
        settings = replace(settings, boost=boosted)
    elif method != "delays":
        settings = replace(settings, max_weights=network.size + case.added)
    train = partial(METHODS[method], OPTIMISERS[optimiser])
    return [case.split.fit(network, settings, seed, train, step) for seed in range(seeds)]


def one_step(case: Case, seeds: int) -> Iterator[list[object]]:
    split, cell = case.split, case.cell

    def cells(ensembles: list[Ensemble]) -> list[str]:
        sizes = figure(float(np.median([ensemble.size for ensemble in ensembles])))
        return [cell([split.test_estimates(ensemble) for ensemble in ensembles]), sizes]

    if case.name == "Sunspots":
        yield ["last value", "0.427 / 0.966", cell([split.values[split.training - 1 : -1]]), 0, "", ""]
        yield ["TAR", "0.097 / 0.280", cell([tar_estimates(split.values, split.training, (4, 12), 3)]), 18, "", ""]
    for method, theirs in case.one_step.items():
        yield [method, theirs, *(each for name in OPTIMISERS for each in cells(fits(case, method, name, seeds)))]
    network, row = recurrent(Layout(0, 1, hidden=(case.hidden["CBPTT"],))), []
    for name in OPTIMISERS:
        settings = TrainingSettings(name, "small", decay=validated_decay(case, network, name), iterations=ONE_STEP[0])
        row += cells([split.fit(network, settings, seed) for seed in range(seeds)])
    yield ["BPTT, family `recurrent`", "", *row]


def other_shapes(case: Case, seeds: int) -> Iterator[list[object]]:
    """CBPTT with the two settings that a search would add: a square root, and a linear path to the output."""
    for transform, path in product(("none", "sqrt"), (False, True)):
        network = elman(Layout(0, 1, hidden=(case.hidden["CBPTT"],), linear_path=path))
        settings = TrainingSettings("cbptt", "small", max_lag=case.max_lag, max_weights=network.size + case.added)
        split = Split(case.split.values, case.split.training, transform=transform)
        validation = Candidate(network, transform, settings, 0).run(split.problem).error
        estimates = [split.test_estimates(split.fit(network, settings, seed)) for seed in range(seeds)]
        yield [transform, "yes" if path else "no", figure(validation), case.cell(estimates)]


def several_steps(case: Case, seeds: int) -> Iterator[list[object]]:
    columns = [*((method, "bptt") for method in ("BPTT", "EBPTT", "CBPTT", "boosting")), ("boosting", "lm")]
    for step, published in case.several_steps.items():
        ours = [
            spread(case.nmse(case.split.test_estimates(ensemble)) for ensemble in fits(case, *column, seeds, step))
            for column in columns
        ]
        yield [step, *(f"*{theirs:g}*; {cell}" for theirs, cell in zip(published, ours, strict=False)), ours[-1]]


def strategies(case: Case, seeds: int) -> list[object]:
    network, split, step = case.network("CBPTT"), case.split, 6
    plain = TrainingSettings(initialiser="small", decay=validated_decay(case, network, "lm"))
    ways = ((plain, 0, step), (replace(plain, window=step), 0, step), (plain, step, 1))
    return [
        case.name,
        *(
            spread(
                case.nmse(split.test_estimates(split.fit(network, settings, seed, None, shift), run))
                for seed in range(seeds)
            )
            for settings, shift, run in ways
        ),
    ]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--part", choices=("one-step", "multi-step"), help="default: both")
    args, every = parser.parse_args(), cases()
    titles = {case: f"{case.name}, NMSE{' × 1000' * (case.unit != 1)}" for case in every}
    if args.part != "multi-step":
        header = ["method", "paper", "gradient descent", "weights", "with `lm`", "weights"]
        for case in every:
            print_table(f"{titles[case]}:", header, one_step(case, args.seeds))
        header = ["transform", "linear path", "validation error", "NMSE"]
        print_table("Sunspots, `cbptt` in other shapes:", header, other_shapes(every[0], args.seeds))
    if args.part != "one-step":
        header = ["steps", "BPTT", "EBPTT", "CBPTT", "boosting", "boosting with `lm`"]
        for case in every:
            print_table(f"{titles[case]}; the paper's figure in italics:", header, several_steps(case, args.seeds))
        rows = (strategies(case, args.seeds) for case in every)
        print_table("Six steps ahead, in the same units:", ["series", "iterated", "corrected", "direct"], rows)


if __name__ == "__main__":
    main()
