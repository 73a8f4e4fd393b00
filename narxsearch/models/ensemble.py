"""One or several networks that predict together, in the targets' own units."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from narxsearch.models.engine import KernelEngine
from narxsearch.models.graph import Network
from narxsearch.models.windows import Signals, Windows
from narxsearch.series.transforms import Transform, scaled_targets

COMBINATIONS = ("mean", "median")


class Origins(NamedTuple):
    """Predictions of the rows from `origin` to `stop`, from the targets measured from `first` to `origin`."""

    first: np.ndarray
    origin: np.ndarray
    stop: np.ndarray

    @property
    def steps(self) -> int:
        return int((self.stop - self.origin).max())

    def rows(self) -> tuple[np.ndarray, np.ndarray]:
        """[origin, step]: the row that is predicted, and whether the prediction reaches that far."""
        rows = self.origin[:, None] + np.arange(self.steps)
        return np.minimum(rows, self.stop[:, None] - 1), rows < self.stop[:, None]


@dataclass(frozen=True)
class Member:
    """A network that runs on its own estimates. With `step` it votes only that many rows after the last measured
    row (the direct strategy); those with the highest step also vote beyond it."""

    network: Network
    transforms: tuple[Transform, ...]
    vote: float = 1.0
    step: int = 0

    def predict(self, inputs: np.ndarray, targets: np.ndarray, origins: Origins) -> np.ndarray:
        """[target, origin, step] from feature values and raw targets."""
        network = self.network
        # Only the rows in reach are copied, which counts when a block is a small part of a long recording.
        stateless = not network.memory and not np.isnan(targets[:, origins.first.min() : origins.origin.max()]).any()
        low = int(np.maximum(origins.first, origins.origin - network.depth - 1 if stateless else 0).min())
        rows = slice(low, int(origins.stop.max()))
        first, origin, stop = (np.maximum(part - low, 0) for part in origins)
        actual = scaled_targets(self.transforms, targets[:, rows])
        engine = KernelEngine(network, Signals.of(inputs[:, rows], actual, actual))
        if not stateless:
            _trace(engine, network, first, origin)
        outputs = [network.first_unit + unit for unit in network.outputs]
        estimates = engine.record(network.weights, Windows(first, origin, origin, origin, stop), outputs)
        return np.array([transform.invert(row) for transform, row in zip(self.transforms, estimates, strict=True)])


def _trace(engine: KernelEngine, network: Network, first: np.ndarray, origin: np.ndarray) -> None:
    """Run through the measured rows, so that the engine's history holds the units' past and estimates in the gaps."""
    known = engine.signals.history
    history = np.vstack([known, np.zeros((len(network.units), known.shape[1]))])
    engine.signals = engine.signals._replace(history=history)
    starts, group = np.unique(first, return_inverse=True)
    stops = starts.copy()
    np.maximum.at(stops, group, origin)
    read = network.first_target + np.flatnonzero(engine.program.reach[network.first_target :])
    # The first row runs alone, since what is measured there pads the history of the rows after it.
    for start, stop in ((starts, np.minimum(starts + 1, stops)), (np.minimum(starts + 1, stops), stops)):
        windows = Windows(starts, start, stop, stop, stop)
        recorded = engine.record(network.weights, windows, read.tolist())
        for index, (low, high) in enumerate(zip(start, stop, strict=True)):
            history[read, low:high] = recorded[:, index, : high - low]


@dataclass(frozen=True)
class Ensemble:
    members: tuple[Member, ...]
    combine: str = "mean"

    @staticmethod
    def single(network: Network, transforms: tuple[Transform, ...]) -> "Ensemble":
        return Ensemble((Member(network, transforms),))

    @property
    def size(self) -> int:
        return sum(member.network.size for member in self.members)

    @property
    def hidden(self) -> int:
        return sum(len(member.network.hidden) for member in self.members)

    @property
    def depth(self) -> int:
        return max(member.network.depth for member in self.members)

    def lags(self) -> dict[int, list[float]]:
        """The delays at which any member reads each channel."""
        found: dict[int, set[float]] = {}
        for member in self.members:
            for channel, delays in member.network.lags().items():
                found.setdefault(channel, set()).update(delays)
        return {channel: sorted(found[channel]) for channel in sorted(found)}

    def with_vote(self, vote: float) -> tuple[Member, ...]:
        """The members, sharing `vote` at each step, to join a larger ensemble."""
        total = sum(member.vote for member in self.members if member.step == self.members[0].step)
        return tuple(replace(member, vote=vote * member.vote / total) for member in self.members)

    def predict(self, inputs: np.ndarray, targets: np.ndarray, origins: Origins) -> np.ndarray:
        """[target, origin, step] from feature values and raw targets."""
        predictions = np.array([member.predict(inputs, targets, origins) for member in self.members])
        steps = np.array([member.step for member in self.members])[:, None, None]
        ahead = np.arange(1, origins.steps + 1) + (_blind_rows(targets, origins)[:, None] if steps.any() else 0)
        voting = (steps == 0) | (steps == np.minimum(ahead, steps.max()))
        votes = np.array([member.vote for member in self.members])[:, None, None] * voting
        return combined(predictions, votes[:, None], self.combine)


def _blind_rows(targets: np.ndarray, origins: Origins) -> np.ndarray:
    """For each origin, the rows just before it in which no target was measured."""
    after_measured = np.flatnonzero(np.r_[True, ~np.isnan(targets).all(axis=0)])
    latest = after_measured[np.searchsorted(after_measured, origins.origin, side="right") - 1]
    return origins.origin - np.maximum(latest, origins.first)


def combined(predictions: np.ndarray, votes: np.ndarray, combine: str) -> np.ndarray:
    """The weighted mean or median along the first axis. Where votes tie, the median is midway between the two sides."""
    if len(predictions) == 1:
        return predictions[0]
    with np.errstate(all="ignore"):
        if combine == "mean":
            return np.where(votes > 0, predictions * votes, 0.0).sum(axis=0) / votes.sum(axis=0)
        order = np.argsort(predictions, axis=0)
        ranked = np.take_along_axis(predictions, order, axis=0)
        shares = np.take_along_axis(np.broadcast_to(votes, predictions.shape), order, axis=0).cumsum(axis=0)
        shares = shares / shares[-1]
        sides = [(shares >= half).argmax(axis=0)[None] for half in (0.5 - 1e-9, 0.5 + 1e-9)]
        low, high = (np.take_along_axis(ranked, side, axis=0)[0] for side in sides)
        return (low + high) / 2
