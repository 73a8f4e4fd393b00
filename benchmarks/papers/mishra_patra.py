"""Mishra and Patra: the network with feedback layers against MLPs and ANFIS on hourly load, and its initialisers."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from benchmarks.papers.anfis import fit_anfis
from benchmarks.papers.protocol import Split, arguments, figure, print_table, spread
from benchmarks.papers.tar import lagged
from narxsearch.evaluation.metrics import error_metrics
from narxsearch.models.families import Layout
from narxsearch.models.families.perceptrons import mflnn, tdnn
from narxsearch.models.graph import Network
from narxsearch.training.settings import TrainingSettings
from narxsearch.training.strategies import ahead

LAGS, TRAINING_ROWS, STEPS, RULES = (1, 2, 3, 24, 25, 26, 168, 169, 170), 17_544, (1, 24), 4
SAMPLED_ROWS = 4000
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
    split: Split, network: Network, settings: TrainingSettings, step: int, seeds: int
) -> list[np.ndarray]:
    settings = replace(settings, rows=SAMPLED_ROWS)
    return [split.test_estimates(split.fit(network, settings, seed, step=step)) for seed in range(seeds)]


def anfis_estimates(split: Split, step: int, seed: int) -> tuple[np.ndarray, int]:
    (transform,), lags = split.problem.transforms["none"], np.array(ahead(tdnn(layout(1)), step).lags()[1])
    scaled = transform.apply(split.values)
    training, test = np.split(np.arange(max(LAGS), len(scaled)), [split.training - max(LAGS)])
    rng = np.random.default_rng(seed)
    training = rng.choice(training, SAMPLED_ROWS, replace=False)
    anfis = fit_anfis(lagged(scaled, training, lags), scaled[training], RULES, rng)
    return transform.invert(anfis.predict(lagged(scaled, test, lags))), anfis.size


def scores(split: Split, estimates: list[np.ndarray]) -> list[str]:
    """MAPE, and the share of hours that were under-forecast."""
    metrics = [error_metrics(each, split.test) for each in estimates]
    under = float(np.median([100 * each["under"] / each["steps"] for each in metrics]))
    return [spread(each["mape"] for each in metrics), figure(under)]


def comparison(split: Split, seeds: int) -> Iterator[list[object]]:
    for name, theirs, network, settings in (
        ("MLP 9-17-1, `bptt`", 3.55, tdnn(layout(17, "sigmoid")), TrainingSettings("bptt", "nguyen-widrow")),
        ("MLP 9-4-1, `ga`", 3.19, tdnn(layout(4)), TrainingSettings("ga")),
        ("MLP 9-4-1, `pso`", 4.21, tdnn(layout(4, "sigmoid")), TrainingSettings("pso")),
        ("MFLNN 9-2-1, `bptt`", 2.96, mflnn(layout(2)), TrainingSettings("bptt", "small")),
        ("MFLNN 9-2-1, `lm`", "", mflnn(layout(2)), TrainingSettings("lm", "small")),
        ("MLP 9-4-1, `lm`", "", tdnn(layout(4)), TrainingSettings("lm")),
    ):
        by_step = [scores(split, network_estimates(split, network, settings, step, seeds)) for step in STEPS]
        yield [name, network.size, theirs, *by_step[0], *by_step[1]]
    runs = [[anfis_estimates(split, step, seed) for seed in range(seeds)] for step in STEPS]
    yield ["ANFIS", runs[0][0][1], 4.53, *(cell for run in runs for cell in scores(split, [each for each, _ in run]))]
    naive = [scores(split, [split.values[split.training - step : -step]]) for step in STEPS]
    yield ["the load an hour or a day before", 0, "", *naive[0], *naive[1]]


def initialisers(split: Split, seeds: int) -> Iterator[list[object]]:
    for name, published in INITIALISERS.items():
        row: list[object] = [f"`{name}`"]
        for hidden, theirs in zip((2, 3), published, strict=True):
            settings = TrainingSettings("bptt", name)
            row += [theirs, scores(split, network_estimates(split, mflnn(layout(hidden)), settings, 1, seeds))[0]]
        yield row


def main() -> None:
    args = arguments(__doc__, "load.csv").parse_args()
    split = Split(pd.read_csv(args.data / "load.csv").load.to_numpy(float), TRAINING_ROWS, max(LAGS))
    header = ["model", "weights", "paper, other data", "one hour ahead", "% under", "one day ahead", "% under"]
    print_table("MAPE in per cent:", header, comparison(split, args.seeds))
    header = ["initialiser", "paper, 9-2-1", "ours", "paper, 9-3-1", "ours"]
    print_table("MAPE of the MFLNN one hour ahead:", header, initialisers(split, args.seeds))


if __name__ == "__main__":
    main()
