"""Mishra and Patra: the network with feedback layers against MLPs and ANFIS on hourly load, and its initialisers."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.papers.anfis import fit_anfis
from benchmarks.papers.backpropagation import backpropagation
from benchmarks.papers.protocol import Split, arguments, figure, from_drawn_weights, print_table, spread
from benchmarks.papers.tar import lagged
from narxsearch.models.families import Layout
from narxsearch.models.families.perceptrons import mflnn, tdnn
from narxsearch.models.graph import Network
from narxsearch.models.initialisers import initialised
from narxsearch.training.boosting import Train
from narxsearch.training.curriculum import through_windows
from narxsearch.training.optimisers.descent import gradient_descent
from narxsearch.training.settings import TrainingSettings
from narxsearch.training.strategies import ahead

LAGS, TRAINING_ROWS, STEPS, RULES = (1, 2, 3, 24, 25, 26, 168, 169, 170), 17_544, (1, 24), 4
SAMPLED_ROWS, EPOCHS, TESTED_HOURS = 4000, 50, 21
# The paper's MAPE, from its best model to its worst (its Table 1).
PAPER = (2.96, 3.19, 3.55, 4.21, 4.53)
# The paper's MAPE with two and three hidden units (its Table 3).
INITIALISERS = {
    "small": (2.96, 3.28),
    "uniform": (5.08, 3.47),
    "unit-rows": (20.81, 40.82),
    "unit-columns": (4.61, 7.01),
    "positive": (8.65, 8.01),
    "nguyen-widrow": (7.98, 4.68),
}


def layout(hidden: int, activation: str = "tanh") -> Layout:
    return Layout(0, 1, target_lags=LAGS, hidden=(hidden,), activation=activation)


def network_estimates(
    split: Split, network: Network, settings: TrainingSettings, train: Train | None, step: int, seeds: int
) -> np.ndarray:
    """[seed, test row]"""
    settings = replace(settings, rows=SAMPLED_ROWS, decay=0.0)
    return np.array([split.test_estimates(split.fit(network, settings, seed, train, step)) for seed in range(seeds)])


def mflnn_estimates(split: Split, hidden: int, initialiser: str, step: int, seeds: int) -> np.ndarray:
    def draw(network: Network, rng: np.random.Generator) -> np.ndarray:
        return initialised(network, initialiser, rng).weights

    train = partial(from_drawn_weights, draw, through_windows, gradient_descent)
    return network_estimates(split, mflnn(layout(hidden)), TrainingSettings("bptt"), train, step, seeds)


def anfis_estimates(split: Split, step: int, seed: int) -> tuple[np.ndarray, int]:
    (transform,), lags = split.problem.transforms["none"], np.array(ahead(tdnn(layout(1)), step).lags()[1])
    scaled = transform.apply(split.values)
    training, test = np.split(np.arange(max(LAGS), len(scaled)), [split.training - max(LAGS)])
    rng = np.random.default_rng(seed)
    training = rng.choice(training, SAMPLED_ROWS, replace=False)
    anfis = fit_anfis(lagged(scaled, training, lags), scaled[training], RULES, rng)
    return transform.invert(anfis.predict(lagged(scaled, test, lags))), anfis.size


def percentage_errors(split: Split, estimates: np.ndarray) -> np.ndarray:
    return 100 * np.abs(estimates / split.test - 1)


def models(split: Split, step: int, seeds: int) -> Iterator[tuple[str, int, np.ndarray]]:
    """Each model's name, weights and estimates, in the order of `PAPER`."""
    yield "MFLNN 9-2-1", mflnn(layout(2)).size, mflnn_estimates(split, 2, "small", step, seeds)
    by_row = (
        TrainingSettings(initialiser="nguyen-widrow", learning_rate=0.1),
        partial(backpropagation, EPOCHS, shuffled=True),
    )
    for name, network, (settings, train) in (
        ("MLP 9-4-1, `ga`", tdnn(layout(4)), (TrainingSettings("ga"), None)),
        ("MLP 9-17-1, backpropagation", tdnn(layout(17, "sigmoid")), by_row),
        ("MLP 9-4-1, `pso`", tdnn(layout(4, "sigmoid")), (TrainingSettings("pso"), None)),
    ):
        yield name, network.size, network_estimates(split, network, settings, train, step, seeds)
    estimates, sizes = zip(*(anfis_estimates(split, step, seed) for seed in range(seeds)), strict=True)
    yield "ANFIS", sizes[0], np.array(estimates)


def best_by_stretch(errors: np.ndarray) -> np.ndarray:
    """The MAPE of the best run on each stretch of as many hours as the paper tests on. `errors` is [run, row]."""
    whole = errors.shape[1] // TESTED_HOURS * TESTED_HOURS
    return errors[:, :whole].reshape(len(errors), -1, TESTED_HOURS).mean(axis=2).min(axis=0)


def comparison(split: Split, step: int, seeds: int) -> Iterator[list[object]]:
    names, sizes, estimates = zip(*models(split, step, seeds), strict=True)
    errors = [percentage_errors(split, each) for each in estimates]
    best = np.array([best_by_stretch(each) for each in errors])
    for place, (name, size, theirs) in enumerate(zip(names, sizes, PAPER, strict=True)):
        first = f"{np.mean(best.argmin(axis=0) == place):.0%}"
        yield [name, size, theirs, spread(errors[place].mean(axis=1)), figure(np.median(best[place])), first]
    naive = percentage_errors(split, split.values[split.training - step : -step])
    yield [f"the load {step} h before", 0, "", figure(naive.mean()), "", ""]


def initialisers(split: Split, seeds: int) -> Iterator[list[object]]:
    for name, published in INITIALISERS.items():
        row: list[object] = [f"`{name}`"]
        for hidden, theirs in zip((2, 3), published, strict=True):
            errors = percentage_errors(split, mflnn_estimates(split, hidden, name, 1, seeds))
            row += [theirs, spread(errors.mean(axis=1))]
        yield row


def main() -> None:
    args = arguments(__doc__, "load.csv").parse_args()
    split = Split(pd.read_csv(args.data / "load.csv").load.to_numpy(float), TRAINING_ROWS, max(LAGS), onto=(-1, 1))
    header = ["model", "weights", "paper, other data", "the year", "best run on 21 hours", "stretches won"]
    for step in STEPS:
        print_table(f"MAPE in per cent, {step} h ahead:", header, comparison(split, step, args.seeds))
    header = ["initialiser", "paper, 9-2-1", "ours", "paper, 9-3-1", "ours"]
    print_table("MAPE of the MFLNN one hour ahead:", header, initialisers(split, args.seeds))


if __name__ == "__main__":
    main()
