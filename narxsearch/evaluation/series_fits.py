"""Each series' own smoothing and Theta, chosen from a grid by their errors one row ahead.

Every point of the grid is one graph, which the kernel runs on many series side by side.
"""

from dataclasses import dataclass, field
from itertools import product

import numpy as np
import pandas as pd

from narxsearch.evaluation.candidate import Candidate, Outcome
from narxsearch.evaluation.panel_problem import PanelProblem, PanelTask
from narxsearch.evaluation.problem import Problem
from narxsearch.models.engines.engine import KernelEngine
from narxsearch.models.engines.windows import Signals, Windows
from narxsearch.models.panel import ScaledSeries
from narxsearch.models.per_series import OwnSettings, shared_graph
from narxsearch.series.many import ManySeries, batches
from narxsearch.series.scaling import Scaling

RATES, SEASON_RATES = (0.04, 0.12, 0.3, 0.5, 0.75, 0.99), (0.1, 0.3)
USUAL = OwnSettings(logged=False, seasons=0, season_rate=0.1, rate=0.3, trend=False)
# Akaike's criterion charges 2 for each number that is chosen. A trend has its rate, its damping and its start.
TREND_COST, SEASON_COST = 6.0, 2.0
# An input's coefficient is shrunk as if this many more rows showed no effect.
RIDGE_ROWS = 3.0
MOST_REGRESSORS, FEWEST_ROWS, CYCLES = 8, 400, 8
BATCH_CELLS = 200_000


@dataclass(frozen=True)
class SeriesBatch(Candidate):
    """A job that fits some series' own models. It goes to a worker as a candidate does."""

    series: np.ndarray = field(kw_only=True)

    def run(self, problem: Problem) -> Outcome:
        assert isinstance(problem, PanelProblem)
        fits = {stage: fit_series(problem.task, stage, self.series) for stage in problem.task.splits}
        return Outcome("ok", series_fits={stage: table.round(6).to_dict("list") for stage, table in fits.items()})


def series_batches(task: PanelTask) -> list[np.ndarray]:
    """Return the series of each job, those of the sample first."""
    lengths = np.minimum(task.data.lengths, _fitted_rows(task))
    parts = np.split(task.order, [task.sampled])
    return [part[batch] for part in parts for batch in batches(lengths[part], BATCH_CELLS)]


def regressors(task: PanelTask) -> list[int]:
    """Return the input channels that each series is regressed on: the first few that are known ahead."""
    known = (
        channel
        for channel, feature in enumerate(task.features, 1)
        if feature.is_input and not (feature.column >= 0 and task.roles.inputs[feature.column].past)
    )
    return list(known)[:MOST_REGRESSORS]


def usual_fits(task: PanelTask, stage: str) -> pd.DataFrame:
    """Return settings for every series that need no fit, for those whose job did not end."""
    seasons = _seasons_within(task, task.splits[stage].start)
    settings = USUAL._asdict() | {"seasons": seasons, "theta_rate": USUAL.rate, "drift": 0.0}
    return pd.DataFrame(settings | {f"effect{channel}": 0.0 for channel in regressors(task)}, dtype=float)


def _fitted_rows(task: PanelTask) -> int:
    return max(FEWEST_ROWS, CYCLES * sum(task.seasons))


def _seasons_within(task: PanelTask, lengths: np.ndarray) -> np.ndarray:
    """How many of the seasons, the shortest first, a series of each length shows about twice."""
    return np.searchsorted(1.5 * np.cumsum(task.seasons) + 2, lengths, side="right")


def fit_series(task: PanelTask, stage: str, series: np.ndarray) -> pd.DataFrame:
    """Return a row of settings for each of these series, from the rows before those that the stage scores."""
    stops = task.splits[stage].start[series]
    data = task.data.take(series, stops - _fitted_rows(task), stops)
    fits = usual_fits(task, stage).iloc[series].reset_index(drop=True)
    if not len(data.target):
        return fits
    scaled, everyone = ScaledSeries(data, task.scales(stage, series), task.features), np.arange(len(series))
    most = _seasons_within(task, data.lengths)
    runs = _Runs(data, task.seasons, np.r_[0, np.cumsum(task.seasons)][most].astype(int) + 1)

    # The inputs' effects, and then the transform and the seasons, are chosen at the usual rate.
    channels, least, left = regressors(task), np.full(len(series), np.inf), scaled.scaled("none").copy()
    shapes = [(0, USUAL.season_rate), *product(range(1, len(task.seasons) + 1), SEASON_RATES)]
    for kind in ("none", "log"):
        scaling, values = Scaling(scaled.table, kind), scaled.scaled(kind)
        effects = runs.effects(values, scaled.inputs[[channel - 1 for channel in channels]], most)
        for channel, effect in zip(channels, effects.T, strict=True):
            values = values - np.repeat(effect, data.lengths) * scaled.inputs[channel - 1]
        # The likelihood of a logged series is that of its errors in the target's units, at its geometric mean.
        logs = scaling.means + scaling.scales * runs.means(scaled.scaled(kind))
        slopes = np.log(scaling.scales) + (logs if kind == "log" else 0.0)
        for count, rate in shapes:
            able = everyone[(count <= most) & ((scaling.codes == 2) | (kind == "none"))]
            settings = USUAL._replace(logged=kind == "log", seasons=count, season_rate=rate)
            costs = runs.costs(settings, values, able) + 2 * runs.counts[able] * slopes[able] + SEASON_COST * count
            better = able[costs < least[able]]
            least[better] = costs[costs < least[able]]
            fits.loc[better, list(settings._fields)] = np.array(settings, dtype=float)
            fits.loc[better, [f"effect{channel}" for channel in channels]] = effects[better]
            rows = data.rows_of(better, np.zeros_like(better), data.lengths[better])
            left[rows] = values[rows]

    drifts = fits["drift"] = runs.slopes(left) / 2
    for (count, rate), alike in fits.groupby(["seasons", "season_rate"]).indices.items():
        shape = USUAL._replace(seasons=count, season_rate=rate)
        grid = [shape._replace(rate=level, trend=trend) for trend in (False, True) for level in RATES]
        costs = np.array([runs.costs(point, left, alike) + TREND_COST * point.trend for point in grid])
        fits.loc[alike, ["rate", "trend"]] = np.array([point[-2:] for point in grid], dtype=float)[costs.argmin(axis=0)]
        costs = np.array([runs.costs(point, left, alike, drifts) for point in grid[: len(RATES)]])
        fits.loc[alike, "theta_rate"] = np.array(RATES)[costs.argmin(axis=0)]
    return fits


class _Runs:
    """Smoothing along the rows of many series. Their errors count from the step in `scored_from`."""

    def __init__(self, data: ManySeries, seasons: tuple[int, ...], scored_from: np.ndarray) -> None:
        self._data, self._seasons, self._series = data, seasons, data.series_of_rows()
        steps = np.arange(data.lengths.max())
        self._rows = np.minimum(data.offsets[:-1, None] + steps, len(data.target) - 1)
        self._scored = (scored_from[:, None] <= steps) & (steps < data.lengths[:, None])
        self._scored &= ~np.isnan(data.target[self._rows])
        self.counts = self._scored.sum(axis=1)

    def errors(
        self, settings: OwnSettings, values: np.ndarray, series: np.ndarray, drifts: np.ndarray | None = None
    ) -> np.ndarray:
        """Return [series, step], 0 where they do not count."""
        network, inputs = shared_graph(settings, self._seasons, False), np.zeros((2, len(values)))
        if drifts is not None:
            inputs[0] = drifts[self._series]
        first, stop = self._data.offsets[series], self._data.offsets[series + 1]
        first, stop = np.minimum(first, len(values) - 1), np.where(stop > first, stop, 0)
        engine = KernelEngine(network, Signals.of(inputs, values[None], np.nan_to_num(values)[None]))
        (estimates,) = engine.record(network.weights, Windows(first, first, stop, stop, stop), list(network.estimated))
        errors = values[self._rows[series]]
        errors[:, : estimates.shape[1]] -= estimates
        return np.where(self._scored[series], errors, 0.0)

    def costs(
        self, settings: OwnSettings, values: np.ndarray, series: np.ndarray, drifts: np.ndarray | None = None
    ) -> np.ndarray:
        """Return twice the negative log-likelihood of each series, but for a constant."""
        if not len(series):
            return np.zeros(0)
        counts = self.counts[series]
        squares = np.square(self.errors(settings, values, series, drifts)).sum(axis=1)
        return np.nan_to_num(counts * np.log(squares / np.maximum(counts, 1) + 1e-12), nan=np.inf)

    def effects(self, values: np.ndarray, inputs: np.ndarray, seasons: np.ndarray) -> np.ndarray:
        """Return [series, input]: a ridge regression of the target's smoothing errors on the inputs' own."""
        effects = np.zeros((len(seasons), len(inputs)))
        for count in np.unique(seasons) if len(inputs) else ():
            alike, settings = np.flatnonzero(seasons == count), USUAL._replace(seasons=int(count), rate=RATES[1])
            *causes, result = (self.errors(settings, row, alike) for row in (*inputs, values))
            design = np.stack(causes, axis=1)
            products = design @ design.transpose(0, 2, 1) + RIDGE_ROWS * np.eye(len(inputs))
            inverses = np.linalg.inv(products)
            found = (inverses @ (design @ result[:, :, None]))[:, :, 0]
            noise = np.square(result - np.einsum("si,sir->sr", found, design)).sum(axis=1) / self.counts[alike].clip(1)
            # An effect within its standard error is dropped, and a larger one shrunk (James and Stein).
            variances = noise[:, None] * np.einsum("sii->si", inverses)
            effects[alike] = found * np.clip(1 - variances / (found**2 + 1e-300), 0, 1)
        return effects

    def means(self, values: np.ndarray) -> np.ndarray:
        """Return each series' mean over the rows that count."""
        return np.where(self._scored, values[self._rows], 0.0).sum(axis=1) / np.maximum(self.counts, 1)

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """Return the slope of each series' least-squares line."""
        known, count = ~np.isnan(values), len(self._data)
        series, steps = self._series[known], self._data.steps_of_rows()[known]
        steps = steps - (np.bincount(series, steps, count) / np.bincount(series, minlength=count).clip(1))[series]
        return np.bincount(series, steps * values[known], count) / (np.bincount(series, steps**2, count) + RIDGE_ROWS)
