"""One or several networks that predict together, in the targets' own units."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from narxsearch.models.engines.engine import KernelEngine
from narxsearch.models.engines.windows import Signals, Windows
from narxsearch.models.graph import Network
from narxsearch.models.guard import diverged, last_values
from narxsearch.series.series_table import Group, Scaling, SeriesTable
from narxsearch.series.transforms import Transform

# The share of the weights that is clipped at each end. A little keeps a member that diverges from ruining the mean.
COMBINATIONS = {"mean": 0.0, "winsorised mean": 0.2, "median": 0.5}
NO_TABLE = SeriesTable()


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
    """A network that runs on its own estimates. With `step` it counts only that many rows after the last measured
    row (the direct strategy); those with the highest step also count beyond it."""

    network: Network
    transforms: tuple[Transform, ...]
    ensemble_weight: float = 1.0
    step: int = 0
    group_weights: tuple[float, ...] = ()  # among many series: its ensemble weight in each `Group`

    def weight_in(self, group: Group) -> float:
        return self.group_weights[group] if self.group_weights else self.ensemble_weight

    def predict(
        self, inputs: np.ndarray, targets: np.ndarray, origins: Origins, table: SeriesTable = NO_TABLE
    ) -> np.ndarray:
        """[target, origin, step] from feature values and raw targets."""
        scaling = Scaling(self.transforms, table)

        def scaled(rows: slice) -> np.ndarray:
            return scaling.apply(targets[:, rows], table.series_between(rows.start, rows.stop))

        estimates = record_forecasts(self.network, inputs, targets, origins, list(self.network.estimated), scaled)
        return scaling.invert(estimates, table.series_of(origins.first)[:, None])


def record_forecasts(
    network: Network,
    inputs: np.ndarray,
    targets: np.ndarray,
    origins: Origins,
    channels: Sequence[int],
    scaled: Callable[[slice], np.ndarray] | None = None,
) -> np.ndarray:
    """Return the channels' values [channel, origin, step]. `scaled` gives rows of the targets, if those are raw."""
    # Only the rows in reach are copied, which counts when a block is a small part of a long recording.
    earliest = origins.first.min()
    gaps = earliest + np.flatnonzero(np.isnan(targets[:, earliest : origins.origin.max()]).any(axis=0))
    whole = bool((np.searchsorted(gaps, origins.first) == np.searchsorted(gaps, origins.origin)).all())
    stateless = whole and not network.memory
    low = int(np.maximum(origins.first, origins.origin - network.depth - 1 if stateless else 0).min())
    rows = slice(low, int(origins.stop.max()))
    first, origin, stop = (np.maximum(part - low, 0) for part in origins)
    actual = scaled(rows) if scaled else targets[:, rows]
    engine = KernelEngine(network, Signals.of(inputs[:, rows], actual, actual))
    if not stateless:
        _trace(engine, network, first, origin, whole)
    return engine.record(network.weights, Windows(first, origin, origin, origin, stop), channels)


def _trace(engine: KernelEngine, network: Network, first: np.ndarray, origin: np.ndarray, whole: bool) -> None:
    """Run through the measured rows, so that the engine's history holds the units' past and estimates in the gaps.

    If those rows are `whole` and only filters have a past, the trained edges need not run.
    """
    known = engine.signals.history
    history = np.zeros((network.channels, known.shape[1]))
    history[: len(known)] = known
    engine.signals = engine.signals._replace(history=history)
    starts, group = np.unique(first, return_inverse=True)
    stops = starts.copy()
    np.maximum.at(stops, group, origin)
    outputs, targets = np.array(list(network.estimated.items())).T
    read = np.union1d(targets, network.first_unit + np.flatnonzero(engine.program.reach[network.first_unit :]))
    # Estimates made from padding are not worth remembering: a moving average would carry their errors for ever.
    # So until the delays reach real rows, measured values stand in for them.
    settling = network.whole_delays().series_parallel() if engine.program.reach[outputs].any() else network
    if whole and not network.washout():
        settling = network = network.with_edges(edge for edge in network.edges if edge.fixed)
        engine = KernelEngine(network, engine.signals)
    early = engine if settling is network else KernelEngine(settling, engine.signals)
    # The first row runs alone, since what is measured there pads the history of the rows after it.
    edges = [np.minimum(starts + rows, stops) for rows in (0, 1, max(1, network.depth), len(history[0]))]
    for stage, (start, stop) in enumerate(pairwise(edges)):
        runner, weights = (early, settling.weights) if stage < 2 else (engine, network.weights)
        recorded = runner.record(weights, Windows(starts, start, stop, stop, stop), read.tolist())
        window, step = np.nonzero(np.arange(recorded.shape[2]) < (stop - start)[:, None])
        rows = start[window] + step
        for channel, values in zip(read, recorded, strict=True):
            history[channel, rows] = values[window, step]
        if stage < 2:
            history[outputs[:, None], rows] = history[targets[:, None], rows]


@dataclass(frozen=True)
class Ensemble:
    """One or several networks, whose predictions are combined by their ensemble weights."""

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

    def with_weight(self, ensemble_weight: float) -> tuple[Member, ...]:
        """The members, sharing this weight at each step, to join a larger ensemble."""
        total = sum(member.ensemble_weight for member in self.members if member.step == self.members[0].step)
        return tuple(
            replace(member, ensemble_weight=ensemble_weight * member.ensemble_weight / total) for member in self.members
        )

    def predict(
        self,
        inputs: np.ndarray,
        targets: np.ndarray,
        origins: Origins,
        table: SeriesTable = NO_TABLE,
        guarded: bool = True,
    ) -> np.ndarray:
        """[target, origin, step] from feature values and raw targets, guarded if the table has the series' reach."""
        steps = np.array([member.step for member in self.members])[:, None, None, None]
        ahead = np.arange(1, origins.steps + 1) + (_unmeasured_rows(targets, origins)[:, None] if steps.any() else 0)
        ensemble_weights = member_weights(self.members, origins, table) * (
            (steps == 0) | (steps == np.minimum(ahead, steps.max()))
        )
        active = np.flatnonzero(ensemble_weights.any(axis=(1, 2, 3)))
        predictions = np.array([self.members[place].predict(inputs, targets, origins, table) for place in active])
        if guarded and "reach" in table:
            last = last_values(targets, origins.first, origins.origin, table)
            for predicted in predictions:
                np.copyto(predicted, last, where=diverged(predicted, last, origins.first, origins.rows()[1], table))
        return combined(predictions, ensemble_weights[active], self.combine)


def member_weights(members: Sequence[Member], origins: Origins, table: SeriesTable) -> np.ndarray:
    """Return the ensemble weights [member, target, origin, 1], which among many series depend on each one's group."""
    if not any(member.group_weights for member in members):
        return np.array([member.ensemble_weight for member in members])[:, None, None, None]
    groups = table["group"][:, table.series_of(origins.first), None].astype(int)
    return np.array([[member.weight_in(group) for group in Group] for member in members])[:, groups]


def _unmeasured_rows(targets: np.ndarray, origins: Origins) -> np.ndarray:
    """For each origin, the rows just before it in which no target was measured."""
    after_measured = np.flatnonzero(np.r_[True, ~np.isnan(targets).all(axis=0)])
    latest = after_measured[np.searchsorted(after_measured, origins.origin, side="right") - 1]
    return origins.origin - np.maximum(latest, origins.first)


def quantiles(combine: str) -> tuple[float, float]:
    """The shares of the weights at which predictions are clipped. The margin settles ties alike in every export."""
    return COMBINATIONS[combine] - 1e-9, 1 - COMBINATIONS[combine] + 1e-9


def combined(predictions: np.ndarray, ensemble_weights: np.ndarray, combine: str) -> np.ndarray:
    """Return the weighted mean along the first axis, of predictions clipped to two of their weighted quantiles."""
    if len(predictions) == 1:
        return predictions[0]
    with np.errstate(all="ignore"):
        shares = np.broadcast_to(ensemble_weights / ensemble_weights.sum(axis=0), predictions.shape)
        if combine != "mean":
            order = np.argsort(predictions, axis=0)
            ranked = np.take_along_axis(predictions, order, axis=0)
            below = np.take_along_axis(shares, order, axis=0).cumsum(axis=0)
            low, high = (np.take_along_axis(ranked, (below >= q).argmax(axis=0)[None], 0) for q in quantiles(combine))
            predictions = np.maximum(low, np.where(predictions <= high, predictions, high))
        return np.where(shares > 0, predictions * shares, 0.0).sum(axis=0)
