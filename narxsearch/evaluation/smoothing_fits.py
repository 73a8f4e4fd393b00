"""Fitting exponential smoothing: the rates that a network's series share, and each series' own ETS and Theta.

Both run one graph on many series side by side, and each target counts as a series.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, partial
from itertools import product

import numpy as np
from scipy.special import logit

from narxsearch.evaluation.problem import Problem
from narxsearch.models.engines.engine import KernelEngine
from narxsearch.models.engines.windows import Signals, Windows
from narxsearch.models.ensemble import Member, Origins
from narxsearch.models.own_models import OwnSettings, shared_graph
from narxsearch.models.smoothing import DAMPING, TREND_RATE, Smoothing, smoothing_order
from narxsearch.reading.panel import counting
from narxsearch.reading.panel_aligning import offsets_of
from narxsearch.series.series_table import Columns, Scaling
from narxsearch.series.transforms import Transform, unscaled

Point = tuple[float, ...]
TRENDS = ("level", "damped", "drift")
# Each name's rate for the level, and for the seasons.
RATES = {"slow": (0.02, 0.1), "steady": (0.1, 0.1), "medium": (0.3, 0.2), "fast": (0.7, 0.2)}
# Shared rates have a Gaussian prior around the medium ones, of this deviation on the logit scale.
PRIOR_DEVIATION = 1.5
MOST_ROWS, MOST_PREDICTIONS, CYCLES = 4000, 6000, 8
# Fitted rates come from a grid, since one run then serves all the series.
LEVEL_GRID, SEASON_GRID = (0.04, 0.12, 0.3, 0.5, 0.75, 0.99), (0.1, 0.3)
USUAL = OwnSettings(logged=False, seasons=0, season_rate=0.1, rate=0.3, trend=False)
# Akaike's criterion charges 2 for each number that is chosen. A trend has its rate, its damping and its start.
TREND_COST, SEASON_COST = 6.0, 2.0
# An input's coefficient is shrunk as if this many more rows showed no effect.
RIDGE_ROWS = 3.0


class _Runs:
    """Smoothing along series that lie end to end. Errors count from the row in `scored_from`, where `measured`."""

    def __init__(self, lengths: np.ndarray, scored_from: np.ndarray, measured: np.ndarray) -> None:
        self.offsets, self.series = offsets_of(lengths), np.repeat(np.arange(len(lengths)), lengths)
        steps = np.arange(lengths.max())
        self._rows = np.minimum(self.offsets[:-1, None] + steps, len(measured) - 1)
        self._scored = (scored_from[:, None] <= steps) & (steps < lengths[:, None]) & measured[self._rows]
        self.counts, self.all = self._scored.sum(axis=1), np.arange(len(lengths))

    def _inputs(self, drifts: np.ndarray | None) -> np.ndarray:
        return np.array([0.0 * self.series if drifts is None else drifts[self.series], 0.0 * self.series])

    def errors(
        self, smoothing: Smoothing, values: np.ndarray, series: np.ndarray, drifts: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the errors one row ahead [series, row], 0 where they do not count."""
        network, first, stop = shared_graph(smoothing, False), self.offsets[series], self.offsets[series + 1]
        first, stop = np.minimum(first, len(values) - 1), np.where(stop > first, stop, 0)
        engine = KernelEngine(network, Signals.of(self._inputs(drifts), values[None], np.nan_to_num(values)[None]))
        (estimates,) = engine.record(network.weights, Windows(first, first, stop, stop, stop), list(network.estimated))
        errors = values[self._rows[series]]
        errors[:, : estimates.shape[1]] -= estimates
        return np.where(self._scored[series], errors, 0.0)

    def costs(
        self, smoothing: Smoothing, values: np.ndarray, series: np.ndarray, drifts: np.ndarray | None = None
    ) -> np.ndarray:
        """Return twice the negative log-likelihood of each series, but for a constant."""
        if not len(series):
            return np.zeros(0)
        counts, squares = self.counts[series], np.square(self.errors(smoothing, values, series, drifts)).sum(axis=1)
        return np.nan_to_num(counts * np.log(squares / np.maximum(counts, 1) + 1e-12), nan=np.inf)

    def log_error_ahead(self, smoothing: Smoothing, values: np.ndarray, drifts: np.ndarray, horizon: int) -> float:
        """Return the logarithm of the mean squared error, averaged over the series and the steps up to `horizon`."""
        rows, most = self._rows[self._scored], max(16 * len(self.all), MOST_PREDICTIONS // horizon)
        rows = rows[np.unique(np.linspace(0, len(rows) - 1, most).astype(int))]
        series = self.series[rows]
        origins = Origins(self.offsets[series], rows, np.minimum(rows + horizon, self.offsets[series + 1]))
        member, (at, reached) = Member(shared_graph(smoothing, False), (Transform(),)), origins.rows()
        with np.errstate(all="ignore"):
            (predicted,) = member.predict(self._inputs(drifts), values[None], origins)
            squares = np.where(reached, predicted - values[at], np.nan) ** 2
            sums, counts = (np.bincount(series, part) for part in (np.nansum(squares, 1), np.isfinite(squares).sum(1)))
        return float(np.log(np.nan_to_num(sums, posinf=1e12)[counts > 0] / counts[counts > 0] + 1e-12).mean())

    def effects(self, values: np.ndarray, inputs: np.ndarray, seasons: tuple[int, ...], most: np.ndarray) -> np.ndarray:
        """Return [series, input]: a ridge regression of the target's smoothing errors on the inputs' own."""
        effects = np.zeros((len(most), len(inputs)))
        for count in np.unique(most) if len(inputs) else ():
            alike, settings = np.flatnonzero(most == count), USUAL._replace(seasons=int(count), rate=LEVEL_GRID[1])
            *causes, result = (self.errors(settings.smoothing(seasons), row, alike) for row in (*inputs, values))
            design = np.stack(causes, axis=1)
            inverses = np.linalg.inv(design @ design.transpose(0, 2, 1) + RIDGE_ROWS * np.eye(len(inputs)))
            found = (inverses @ (design @ result[:, :, None]))[:, :, 0]
            noise = np.square(result - np.einsum("si,sir->sr", found, design)).sum(axis=1) / self.counts[alike].clip(1)
            # An effect within its standard error is dropped, and a larger one shrunk (James and Stein).
            variances = noise[:, None] * np.einsum("sii->si", inverses)
            effects[alike] = found * np.clip(1 - variances / (found**2 + 1e-300), 0, 1)
        return effects

    def means(self, values: np.ndarray) -> np.ndarray:
        """Return each series' mean over the rows that count."""
        return np.asarray(np.where(self._scored, values[self._rows], 0.0).sum(axis=1) / np.maximum(self.counts, 1))

    def drifts(self, values: np.ndarray) -> np.ndarray:
        """Return Theta's drift of each series: half the slope of its least-squares line."""
        known, count = ~np.isnan(values), len(self.all)
        series, steps = self.series[known], counting(np.diff(self.offsets))[known]
        steps = steps - (np.bincount(series, steps, count) / np.bincount(series, minlength=count).clip(1))[series]
        products, squares = (np.bincount(series, steps * other, count) for other in (values[known], steps))
        return np.asarray(products / (squares + RIDGE_ROWS) / 2)


def _least_costly(
    points: np.ndarray, grid: Mapping[int, Sequence[float]], costs: Callable[[Point, np.ndarray], Iterable[float]]
) -> np.ndarray:
    """Return `points` [series, setting] with each series' best values of the settings in `grid`.

    `costs` takes a point and the series that try it, which are all that agree in the other settings.
    """
    found, places, values = points.copy(), list(grid), np.array([*product(*grid.values())])
    found[:, places] = 0
    shapes, which = np.unique(found, axis=0, return_inverse=True)
    for number, shape in enumerate(shapes):
        alike, tried = np.flatnonzero(which == number), np.tile(shape, (len(values), 1))
        tried[:, places] = values
        found[alike] = tried[np.array([costs(tuple(point), alike) for point in tried.tolist()]).argmin(axis=0)]
    return found


def shared_smoothing(problem: Problem, transform: str, trend: str, seasons: tuple[int, ...], rates: str) -> Smoothing:
    """Return the smoothing with the named `rates`, or with those "fitted" to its errors over the horizon."""
    seasons, spans, most = smoothing_order(seasons), problem.analysed_spans, max(MOST_ROWS, CYCLES * sum(seasons))
    spans = problem.sampled(spans, most) if problem.table.own_scale else (max(spans, key=lambda span: span.rows),)
    parts = [problem.signals(transform).actual[:, max(start, stop - most) : stop] for start, stop in spans]
    values, targets = np.hstack(parts).ravel(), len(problem.targets)
    lengths = np.tile([part.shape[1] for part in parts], targets)
    first = np.minimum(np.maximum(lengths // 5, sum(seasons) * 3 // 2 + 2), np.maximum(lengths - 2, 1))
    runs = _Runs(lengths, first, ~np.isnan(values))
    drifts = runs.drifts(values).reshape(targets, -1).mean(axis=1) * (trend == "drift")
    by_series = np.repeat(drifts, len(parts))

    def smoothing(point: Point) -> Smoothing:
        level, *others = point
        trend_rate, damping = (others[-2], 0.8 + 0.19 * others[-1]) if trend == "damped" else (0.0, 0.0)
        return Smoothing(level, seasons, tuple(others[: len(seasons)]), trend_rate, damping)

    @cache
    def cost(point: Point) -> float:
        independent = runs.counts.sum() / targets / problem.task.steps**0.5
        prior = np.square((logit(point) - logit(usual)) / PRIOR_DEVIATION).sum() / independent
        return float(runs.log_error_ahead(smoothing(point), values, by_series, problem.task.steps) + prior)

    level, season = RATES.get(rates, RATES["medium"])
    usual = [level, *[season] * len(seasons), *[TREND_RATE, (DAMPING - 0.8) / 0.19] * (trend == "damped")]
    points = np.array([usual])
    for place in range(len(usual)) if rates == "fitted" and runs.counts.any() else ():
        points = _least_costly(points, {place: (0.02, *LEVEL_GRID, usual[place])}, lambda point, _: [cost(point)])
    found = smoothing(tuple(points[0].tolist()))
    if not problem.table.own_scale:  # A series' own scale is about that of these errors already.
        squares = np.square(runs.errors(found, values, runs.all, by_series)).sum(axis=1) / runs.counts.clip(1)
        found = found._replace(scales=tuple(np.maximum(np.sqrt(squares), 1e-3).tolist()))
    return found._replace(drifts=tuple(drifts.tolist()) if trend == "drift" else ())


def usual_own_settings(lengths: np.ndarray, targets: int, seasons: tuple[int, ...], channels: Sequence[int]) -> Columns:
    """Return settings that need no fit. A series has the seasons, the shortest first, that it shows about twice."""
    shown = np.searchsorted(1.5 * np.cumsum(seasons) + 2, lengths, side="right")
    settings = USUAL._asdict() | {"seasons": shown, "theta_rate": USUAL.rate, "drift": 0.0}
    settings |= {f"effect{channel}": 0.0 for channel in channels}
    return {name: np.full((targets, len(lengths)), value, dtype=float) for name, value in settings.items()}


def own_settings(problem: Problem, channels: Sequence[int]) -> Columns:
    """Return each series' settings, chosen by Akaike's criterion, with its effects of these input channels."""
    table, targets, seasons = problem.table, len(problem.targets), problem.table.seasons
    lengths = np.diff(table.offsets, append=problem.rows)
    found = usual_own_settings(lengths, targets, seasons, channels)
    if not problem.rows:
        return found
    fits = {name: column.reshape(-1) for name, column in found.items()}  # Views, by target and then by series.
    most, inputs = fits["seasons"].astype(int), np.tile(problem.inputs[[channel - 1 for channel in channels]], targets)
    settled = np.r_[0, np.cumsum(seasons)][most].astype(int) + 1
    runs = _Runs(np.tile(lengths, targets), settled, ~np.isnan(problem.targets).ravel())

    # The inputs' effects, and then the transform and the seasons, are chosen at the usual rate.
    least, left = np.full(len(most), np.inf), problem.signals("none").actual.flatten()
    for kind in ("none", "log"):
        scaling = Scaling(unscaled(kind, targets), table)
        scaled = scaling.apply(problem.targets, table.series_between(0, problem.rows)).ravel()
        effects = runs.effects(scaled, inputs, seasons, most)
        values = scaled - sum(effect[runs.series] * row for effect, row in zip(effects.T, inputs, strict=True))
        # The likelihood of a logged series is that of its errors in the target's units, at its geometric mean.
        logs = scaling.means.ravel() + scaling.scales.ravel() * runs.means(scaled)
        slopes = np.log(scaling.scales.ravel()) + (logs if kind == "log" else 0.0)
        for count, rate in [(0, USUAL.season_rate), *product(range(1, len(seasons) + 1), SEASON_GRID)]:
            able = runs.all[(count <= most) & ((scaling.codes.ravel() == 2) | (kind == "none"))]
            settings = USUAL._replace(logged=kind == "log", seasons=count, season_rate=rate)
            costs = runs.costs(settings.smoothing(seasons), values, able)
            costs += 2 * runs.counts[able] * slopes[able] + SEASON_COST * count
            better = np.isin(runs.all, able[costs < least[able]])
            least[better] = costs[costs < least[able]]
            chosen = settings._asdict() | {f"effect{c}": effects[better, place] for place, c in enumerate(channels)}
            for name, value in chosen.items():
                fits[name][better] = value
            np.copyto(left, values, where=better[runs.series])

    fits["drift"][:] = runs.drifts(left)

    def costs_at(drifts: np.ndarray | None, point: Point, alike: np.ndarray) -> np.ndarray:
        settings = OwnSettings._make((False, *point))
        return runs.costs(settings.smoothing(seasons), left, alike, drifts) + TREND_COST * settings.trend

    points = np.transpose([fits[name] for name in OwnSettings._fields[1:]])
    *_, fits["theta_rate"][:], _ = _least_costly(points, {2: LEVEL_GRID}, partial(costs_at, fits["drift"])).T
    *_, fits["rate"][:], fits["trend"][:] = _least_costly(points, {3: (0, 1), 2: LEVEL_GRID}, partial(costs_at, None)).T
    return found
