"""Learning from rows as they come, by real-time recurrent learning."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import numpy as np

from narxsearch.models.engines.engine import KernelEngine
from narxsearch.models.engines.windows import Signals, Windows
from narxsearch.models.ensemble import Ensemble, Member, Origins
from narxsearch.models.families.direct import is_direct
from narxsearch.models.filtering import with_filters
from narxsearch.models.guard import guarding
from narxsearch.models.model import FittedModel
from narxsearch.series.features import feature_values
from narxsearch.series.recordings import Recordings, filled_from_past
from narxsearch.series.series_table import Scaling, SeriesTable
from narxsearch.series.signs import channel_signs
from narxsearch.training.signs.bounds import weight_bounds

# A free run, or a longer horizon, is learnt in runs of this many rows.
LONGEST_RUN = 48
# Rows for a recurrent network's state to settle before it forecasts with changed weights.
CONTEXT = 1000
# The share of an error that one step removes: with nothing but noise, and when all errors point one way.
LEAST_GAIN, MOST_GAIN = 0.02, 0.7
SMOOTHING = 0.1
OUTLIER = 3.0
# Among many series, one step learns from this many of them.
SERIES_A_STEP = 256


class StepSize:
    """Steps without a learning rate: long while the gradients agree, as in a change, and short while they cancel."""

    def __init__(self) -> None:
        self.trend: np.ndarray | float = 0.0
        self.power = self.curvature = 0.0
        self.steps = 0

    def step(self, columns: np.ndarray) -> np.ndarray | float:
        """What to take from the weights, given Jᵀ with the residuals as its last row."""
        with np.errstate(all="ignore"):
            gradient = columns[:-1] @ columns[-1]
            power = float(gradient @ gradient)
            curvature = float(np.square(gradient @ columns[:-1]).sum() / power) if power else 0.0
        if not 0 < curvature < np.inf:
            return 0.0
        self.steps += 1
        fresh = max(SMOOTHING, 1 / self.steps)
        # The curvature scales the step that would remove the error. Its mean damps rows that the weights barely move.
        usual = self.curvature or curvature
        self.curvature += fresh * (min(curvature, OUTLIER**2 * usual) - self.curvature)
        if power > OUTLIER**2 * self.power > 0:
            gradient, power = gradient * OUTLIER * np.sqrt(self.power / power), OUTLIER**2 * self.power
        self.power += fresh * (power - self.power)
        self.trend = self.trend + SMOOTHING * (gradient - self.trend)
        agreement = float(np.vdot(self.trend, self.trend)) / self.power
        return gradient * (max(LEAST_GAIN, MOST_GAIN * min(agreement, 1.0)) / max(curvature, self.curvature))


class Learner:
    """A model that moves through each series from its row in `starts`. Each member learns from its own errors."""

    def __init__(self, model: FittedModel, data: Recordings, table: SeriesTable, starts: np.ndarray) -> None:
        table = guarding(table, model.features)
        self._ensemble, self._table, self._starts = model.ensemble, table.over(data), data.offsets[:-1] + starts
        inputs = feature_values(model.features, self._table.with_own_inputs(data))
        self._data = replace(data, inputs=inputs, targets=np.where(model.outliers(data, table), np.nan, data.targets))
        # The direct family's filters need the whole history, and so it learns only in a refit.
        self._members = [
            _OnlineMember(member, self._data, self._table, self._starts, model)
            if member.network.trained and not is_direct(member.network)
            else member
            for member in model.ensemble.members
        ]

    def until(self, rows: int) -> Ensemble:
        """Learn on from so many rows after each series' start, and from no other."""
        members = (each if isinstance(each, Member) else each.until(rows) for each in self._members)
        return replace(self._ensemble, members=tuple(members))

    def predict(self, origins: Origins) -> np.ndarray:
        """[target, origin, step], each forecast by the weights learnt before its origin."""
        data, ensemble = self._data, self._ensemble
        predicted = np.full((len(data.targets), len(origins.origin), origins.steps), np.nan)
        smoothed = self._table.own_scale or any(m.network.settling or is_direct(m.network) for m in ensemble.members)
        lows = np.maximum(origins.first, 0 if smoothed else origins.origin - CONTEXT - ensemble.depth)
        series = np.searchsorted(data.offsets, origins.first, side="right") - 1
        passed = origins.origin - self._starts[series]
        for rows in np.unique(passed):
            chosen = np.flatnonzero(passed == rows)
            taken = series[chosen]
            part = data.take(taken, *(ends[chosen] - data.offsets[taken] for ends in (lows, origins.stop)))
            first = part.offsets[:-1]
            moved = Origins(first, first + (origins.origin - lows)[chosen], part.offsets[1:])
            table = self._table.take(taken).over(part)
            predicted[:, chosen, : moved.steps] = self.until(rows).predict(part.inputs, part.targets, moved, table)
        return predicted


class _OnlineMember:
    """One network, learning the task that it was made for: errors one step ahead would spoil a fit in closed loop."""

    def __init__(self, member: Member, data: Recordings, table: SeriesTable, starts: np.ndarray, model: FittedModel):
        # A forecaster's signed inputs lie in fixed edges.
        horizon = model.horizon
        self._bounds = weight_bounds(member.network, {} if horizon else channel_signs(model.features))
        actual = Scaling(member.transforms, table).apply(data.targets, table.series_between(0, data.rows))
        self.member, self.weights, self.step_size = member, member.network.weights, StepSize()
        filled = np.nan_to_num(filled_from_past(actual, data.spans))
        signals = with_filters(member.network, Signals.of(data.inputs, actual, filled), data.spans)
        self.engine, self._first = KernelEngine(member.network, signals), data.offsets[:-1]
        length, stops = 1 if member.step else min(horizon or LONGEST_RUN, LONGEST_RUN), data.offsets[1:]
        if length == 1 and len(starts) == 1:  # The derivatives then carry on from row to row.
            ends = 1 + np.flatnonzero(~np.isnan(actual[:, starts[0] :]).all(axis=0))
            rows = self.engine.jacobian(self.weights, self._windows([0], starts, stops, stops), chunk=1)
            self._due = ends
            self._steps: Iterator[Iterable[np.ndarray]] = ([columns] for columns in rows)
        else:
            longest = (stops - starts).max()
            self._due = np.minimum(np.arange(0, longest, length) + length, longest)
            self._steps = (self._runs(starts + done, stops, length) for done in range(0, longest, length))
        self._learnt = 0

    def _windows(self, series: Any, origin: np.ndarray, closed_from: np.ndarray, stop: np.ndarray) -> Windows:
        network, first = self.member.network, self._first[series]
        start = np.maximum(np.minimum(origin, first + network.depth), origin - network.washout())
        return Windows(first, start, closed_from, origin, stop)

    def _runs(self, origin: np.ndarray, stops: np.ndarray, length: int) -> Iterator[np.ndarray]:
        going = np.flatnonzero(origin < stops)
        for series in np.split(going, range(SERIES_A_STEP, len(going), SERIES_A_STEP)):
            windows = self._windows(series, origin[series], origin[series], np.minimum(origin + length, stops)[series])
            whole = length * self.member.network.targets * len(windows.blocks) * len(windows.lanes)
            yield from islice(self.engine.jacobian(self.weights, windows, whole), 1)

    def until(self, rows: int) -> Member:
        due = int(np.searchsorted(self._due, rows, side="right"))
        if due > self._learnt:
            for columns in chain.from_iterable(islice(self._steps, due - self._learnt)):
                self.weights -= self.step_size.step(columns)
                np.clip(self.weights, *self._bounds, out=self.weights)
            self._learnt = due
            self.member = replace(self.member, network=self.member.network.with_weights(self.weights))
        return self.member


def settling_rows(ensemble: Ensemble, rows: int) -> int:
    """The first rows of a recording, whose errors tell of the missing history and not of the weights."""
    washout = max(member.network.washout() for member in ensemble.members)
    return ensemble.depth + min(washout, max(0, rows - ensemble.depth) // 2)
