"""Menezes and Barreto (2006): NARX-SP and NARX-P against a TDNN and an Elman network, 100 steps into the laser."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.papers.backpropagation import backpropagation
from benchmarks.papers.protocol import Split, arguments, figure, print_table, spread
from narxsearch.models.families import Layout, takens_layers
from narxsearch.models.families.perceptrons import elman, narx_parallel, tdnn
from narxsearch.models.graph import Network
from narxsearch.series.embedding import Embedding, takens_embedding
from narxsearch.training.boosting import Train
from narxsearch.training.settings import TrainingSettings

PAPER = Embedding(delay=2, dimension=7)
ROWS, TRAINING_ROWS, STEPS, SHOWN, EPOCHS = 1500, 1000, 100, (40, 60, 80, 100), 3000
BY_ROW = TrainingSettings(initialiser="small", learning_rate=0.01)
TRAININGS: dict[str, tuple[TrainingSettings, Train | None]] = {
    "in time order": (BY_ROW, partial(backpropagation, EPOCHS)),
    "shuffled": (BY_ROW, partial(backpropagation, EPOCHS, shuffled=True)),
    "`lm` in closed loop": (TrainingSettings("lm", window=25, iterations=40), None),
}


class Runs(NamedTuple):
    weights: int
    curves: np.ndarray  # [seed, N]: NMSE over the first N steps
    forecast: np.ndarray  # of the seed that does best on the test rows


def networks() -> dict[str, Network]:
    """Every unit is a tanh, and NARX-SP reads a lag twice where both of its regressors hold it."""
    layout = Layout(
        0, 1, target_lags=PAPER.lags(), feedback=PAPER.delay * PAPER.dimension, hidden=takens_layers(PAPER.dimension)
    )
    parallel = narx_parallel(layout)
    built = {"NARX-SP": parallel.series_parallel(), "NARX-P": parallel, "TDNN": tdnn(layout), "Elman": elman(layout)}
    return {
        name: replace(network, units=tuple(unit._replace(activation="tanh") for unit in network.units))
        for name, network in built.items()
    }


def run(split: Split, network: Network, training: str, seeds: int) -> Runs:
    settings, train = TRAININGS[training]
    fits = [split.fit(network, settings, seed, train) for seed in range(seeds)]
    forecasts = np.array([split.forecasts(fit, np.array([split.training]), STEPS)[0] for fit in fits])
    curves = np.square(forecasts - split.test[:STEPS]).cumsum(axis=1) / np.arange(1, STEPS + 1) / split.values.var()
    return Runs(network.size, curves, forecasts[np.argmin(curves[:, -1])])


def plot(actual: np.ndarray, results: dict[str, Runs], path: Path) -> None:
    picture, steps = Figure(figsize=(8, 8), layout="constrained"), np.arange(1, STEPS + 1)
    *panels, errors = picture.subplots(len(results) + 1, sharex=True, height_ratios=[1, 1, 1, 1, 1.6])
    for index, (panel, (name, runs)) in enumerate(zip(panels, results.items(), strict=True)):
        panel.plot(steps, actual, color="0.7", linewidth=2.5, label="measured")
        panel.plot(steps, runs.forecast, color=f"C{index}", linewidth=1.2, label=name)
        panel.set(ylim=(-20, 340), ylabel="intensity")
        panel.legend(loc="upper right", ncols=2, frameon=False)
        errors.plot(steps, runs.curves.mean(axis=0), color=f"C{index}", label=name)
    errors.set(xlabel="steps ahead", ylabel="mean NMSE up to this step")
    errors.legend(loc="upper left", frameon=False)
    picture.savefig(path, dpi=90)


def main() -> None:
    parser = arguments(__doc__, "laser.csv")
    parser.add_argument("--plot", type=Path, default=Path("laser.png"))
    parser.add_argument("--trainings", nargs="+", default=list(TRAININGS), choices=list(TRAININGS))
    args = parser.parse_args()
    split = Split(pd.read_csv(args.data / "laser.csv").intensity.to_numpy(float)[:ROWS], TRAINING_ROWS, onto=(-1, 1))
    ours = takens_embedding(split.values[:TRAINING_ROWS], 40)
    rows = [[name, *found, takens_layers(found.dimension)] for name, found in (("paper", PAPER), ("ours", ours))]
    print_table("The embedding:", ["", "delay", "dimension", "hidden layers"], rows)
    results = {
        (training, name): run(split, network, training, args.seeds)
        for training in args.trainings
        for name, network in networks().items()
        if not (training == "shuffled" and network.memory)
    }
    rows = [
        [*names, weights, *(figure(curves[:, steps - 1].mean()) for steps in SHOWN), spread(curves[:, -1])]
        for names, (weights, curves, _) in results.items()
    ]
    header = ["training", "network", "weights", *map(str, SHOWN), "100, median and range"]
    print_table("Mean NMSE over the first N steps:", header, rows)
    # Of each network, the picture shows the last training.
    plot(split.test[:STEPS], {name: runs for (_, name), runs in results.items()}, args.plot)


if __name__ == "__main__":
    main()
