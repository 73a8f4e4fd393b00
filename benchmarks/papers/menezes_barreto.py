"""Menezes and Barreto (2006): NARX-SP and NARX-P against a TDNN and an Elman network, 100 steps into the laser."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.papers.protocol import Split, arguments, print_table, spread
from narxsearch.models.families import FAMILIES, Layout, takens_layers
from narxsearch.models.graph import Network
from narxsearch.series.embedding import Embedding, takens_embedding
from narxsearch.training.settings import TrainingSettings

PAPER = Embedding(delay=2, dimension=7)
NETWORKS = {"NARX-SP": "narx", "NARX-P": "narx-p", "TDNN": "tdnn", "Elman": "elman"}
TRAININGS = {
    "`bptt`, iterated": TrainingSettings("bptt", iterations=150),
    "`lm`, corrected": TrainingSettings("lm", window=25, iterations=40),
}
ROWS, TRAINING_ROWS, STEPS, SHOWN = 1500, 1000, 100, (10, 20, 40, 60, 80, 100)


class Runs(NamedTuple):
    weights: int
    curves: np.ndarray  # [seed, N]: NMSE over the first N steps
    forecast: np.ndarray  # of the seed that does best on the training rows


def run(split: Split, network: Network, settings: TrainingSettings, seeds: int) -> Runs:
    fits = [split.fit(network, settings, seed) for seed in range(seeds)]
    forecasts = np.array([split.forecasts(fit, np.array([split.training]), STEPS)[0] for fit in fits])
    curves = np.square(forecasts - split.test[:STEPS]).cumsum(axis=1) / np.arange(1, STEPS + 1) / split.values.var()
    origins = np.arange(50, split.training - STEPS, 5)
    seen = split.values[origins[:, None] + np.arange(STEPS)]
    chosen = np.argmin([np.square(split.forecasts(fit, origins, STEPS) - seen).mean() for fit in fits])
    return Runs(network.size, curves, forecasts[chosen])


def plot(actual: np.ndarray, results: dict[str, dict[str, Runs]], path: Path) -> None:
    figure, steps = Figure(figsize=(11, 9), layout="constrained"), np.arange(1, STEPS + 1)
    grid = figure.subplots(len(NETWORKS) + 1, len(results), sharex=True, sharey="row", height_ratios=[1, 1, 1, 1, 1.6])
    for (*panels, errors), (training, by_network) in zip(grid.T, results.items(), strict=True):
        panels[0].set_title(training.replace("`", ""))
        for index, (panel, (name, runs)) in enumerate(zip(panels, by_network.items(), strict=True)):
            panel.plot(steps, actual, color="0.7", linewidth=2.5, label="measured")
            panel.plot(steps, runs.forecast, color=f"C{index}", linewidth=1.2, label=name)
            panel.set(ylim=(-40, 320), ylabel="intensity")
            panel.legend(loc="upper left", ncols=2, frameon=False)
            errors.semilogy(steps, np.median(runs.curves, axis=0), color=f"C{index}", label=name)
        errors.set(xlabel="steps ahead", ylabel="median NMSE up to this step")
        errors.legend(loc="lower right", frameon=False)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = arguments(__doc__, "laser.csv")
    parser.add_argument("--plot", type=Path, default=Path("laser.png"))
    args = parser.parse_args()
    split = Split(pd.read_csv(args.data / "laser.csv").intensity.to_numpy(float)[:ROWS], TRAINING_ROWS)
    ours = takens_embedding(split.values[:TRAINING_ROWS], 40)
    rows = [[name, *found, takens_layers(found.dimension)] for name, found in (("paper", PAPER), ("ours", ours))]
    print_table("The embedding:", ["", "delay", "dimension", "hidden layers"], rows)
    layout = Layout(
        0, 1, target_lags=PAPER.lags(), feedback=PAPER.delay * PAPER.dimension, hidden=takens_layers(PAPER.dimension)
    )
    results = {
        training: {
            name: run(split, FAMILIES[family].build(layout), settings, args.seeds) for name, family in NETWORKS.items()
        }
        for training, settings in TRAININGS.items()
    }
    rows = [
        [name, runs.weights, training, *(spread(runs.curves[:, steps - 1]) for steps in SHOWN)]
        for training, by_network in results.items()
        for name, runs in by_network.items()
    ]
    print_table("NMSE over the first N steps:", ["network", "weights", "training", *map(str, SHOWN)], rows)
    plot(split.test[:STEPS], results, args.plot)


if __name__ == "__main__":
    main()
