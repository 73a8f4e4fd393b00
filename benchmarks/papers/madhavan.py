"""Madhavan (1997): PRANN against a TDNN, both learning online, on an AR(2) and a Volterra series."""

from collections.abc import Iterator
from itertools import zip_longest

import numpy as np
from scipy.signal import lfilter

from benchmarks.papers.protocol import Split, arguments, print_table, spread
from narxsearch.models.engines.engine import KernelEngine
from narxsearch.models.engines.windows import Signals, Windows
from narxsearch.models.families import Layout
from narxsearch.models.families.perceptrons import elman, prann, tdnn
from narxsearch.models.graph import Network
from narxsearch.models.initialisers import initialised
from narxsearch.training.optimisers.descent import descend
from narxsearch.training.settings import TrainingSettings

ROWS, EARLY, LATE = 20_000, slice(2000, 4000), slice(15_000, None)
PAPER_RATE, RATES = 1e-4, (1e-3, 1e-2, 1e-1)
TDNN = tdnn(Layout(0, 1, target_lags=(1, 2, 3), hidden=(7,), activation="sigmoid"))


def ar2(noise: np.ndarray) -> np.ndarray:
    return lfilter([1.0], [1.0, -0.804, 0.18], noise)


def volterra(noise: np.ndarray) -> np.ndarray:
    return noise - 0.75 * np.r_[0, 0, noise[1:-1] * noise[:-2]]


def online_squares(network: Network, values: np.ndarray, rate: float, seed: int) -> np.ndarray:
    """The squared error of each row, predicted before it is learnt from."""
    weights = initialised(network, "uniform", np.random.default_rng(seed)).weights
    engine = KernelEngine(network, Signals.of(np.empty((0, len(values))), values[None], values[None]))
    squares = []
    for columns in engine.jacobian(weights, Windows(0, 0, len(values), 0, len(values)), chunk=1):
        squares.append(columns[-1, 0] ** 2)
        descend(weights, columns, rate)
    return np.array(squares)


def table(seeds: int) -> Iterator[list[object]]:
    noises = [np.random.default_rng([1997, seed]).normal(size=ROWS) for seed in range(seeds)]

    def relative(squares: list[np.ndarray], rows: slice) -> str:
        return spread(run[rows].mean() / np.mean(noise[rows] ** 2) for run, noise in zip(squares, noises, strict=True))

    for name, process, hidden, published in (("AR(2)", ar2, 2, (0.6, 0.82)), ("Volterra", volterra, 7, (1.15, 1.15))):
        networks = {"PRANN": prann(Layout(0, 1, hidden=(hidden,))), "TDNN": TDNN}
        if process is volterra:
            # PRANN's output is linear in the last value. This is the same, but reads the sigmoid units at once.
            networks["PRANN, undelayed"] = elman(Layout(0, 1, hidden=(hidden,), activation="sigmoid", linear_path=True))
        series = [process(noise) for noise in noises]
        for (label, network), theirs in zip_longest(networks.items(), published, fillvalue=""):
            runs = {
                rate: [online_squares(network, values, rate, seed) for seed, values in enumerate(series)]
                for rate in (PAPER_RATE, *RATES)
            }
            chosen = min(RATES, key=lambda rate: np.median([run[10_000 : LATE.start].mean() for run in runs[rate]]))
            for rate, paper in ((PAPER_RATE, theirs), (chosen, "")):
                errors = [relative(runs[rate], rows) for rows in (EARLY, LATE)]
                yield [name, label, network.size, f"online, rate {rate:g}", paper, *errors]
            squares = []
            for seed, values in enumerate(series):
                split = Split(values, LATE.start)
                estimates = split.test_estimates(split.fit(network, TrainingSettings(), seed))
                squares.append(np.r_[np.zeros(LATE.start), np.square(estimates - split.test)])
            yield [name, label, network.size, "`lm` on rows to 15,000", "", "", relative(squares, LATE)]


if __name__ == "__main__":
    header = ["series", "network", "weights", "training", "paper", "rows 2,000–4,000", "rows 15,000–20,000"]
    print_table("Squared error over the noise variance:", header, table(arguments(__doc__).parse_args().seeds))
