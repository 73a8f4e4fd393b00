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
from narxsearch.models.graph import BIAS, Network
from narxsearch.models.initialisers import initialised
from narxsearch.training.optimisers.descent import descend
from narxsearch.training.settings import TrainingSettings

ROWS, EARLY, LATE = 20_000, slice(2000, 4000), slice(15_000, None)
RATE = 1e-4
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


def as_published(network: Network) -> Network:
    """PRANN without biases, and with the last value read twice: as the fed-back target and as the external input."""
    edges = [edge for edge in network.edges if edge.source != BIAS]
    edges += [edge for edge in edges if edge.source == network.first_target]
    return network.with_edges(sorted(edges, key=lambda edge: edge.unit))


def table(seeds: int) -> Iterator[list[object]]:
    noises = [np.random.default_rng([1997, seed]).normal(size=ROWS) for seed in range(seeds)]

    def relative(squares: list[np.ndarray], rows: slice) -> str:
        return spread(run[rows].mean() / np.mean(noise[rows] ** 2) for run, noise in zip(squares, noises, strict=True))

    for name, process, hidden, published in (("AR(2)", ar2, 2, (0.6, 0.82)), ("Volterra", volterra, 7, (1.15, 1.15))):
        networks = {"PRANN": as_published(prann(Layout(0, 1, hidden=(hidden,)))), "TDNN": TDNN}
        if process is volterra:
            # PRANN's output is linear in the last value. This is the same, but reads the sigmoid units at once.
            networks["PRANN, undelayed"] = elman(Layout(0, 1, hidden=(hidden,), activation="sigmoid", linear_path=True))
        series = [process(noise) for noise in noises]
        for (label, network), theirs in zip_longest(networks.items(), published, fillvalue=""):
            online = [online_squares(network, values, RATE, seed) for seed, values in enumerate(series)]
            batch = []
            for seed, values in enumerate(series):
                split = Split(values, LATE.start)
                estimates = split.test_estimates(split.fit(network, TrainingSettings(), seed))
                batch.append(np.r_[np.zeros(LATE.start), np.square(estimates - split.test)])
            errors = relative(online, EARLY), relative(online, LATE), relative(batch, LATE)
            yield [name, label, network.size, theirs, *errors]


if __name__ == "__main__":
    header = [
        "series",
        "network",
        "weights",
        "paper",
        "online, rows 2,000–4,000",
        "online, last 5,000",
        "`lm`, last 5,000",
    ]
    print_table("Squared error over the noise variance:", header, table(arguments(__doc__).parse_args().seeds))
