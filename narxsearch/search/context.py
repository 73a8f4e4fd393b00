"""All that is settled before the first trial: the problem, what its rows say, and the default training settings."""

import logging
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from narxsearch.errors import InputError
from narxsearch.evaluation.lag_analysis import LagAnalysis, input_shifts
from narxsearch.evaluation.problem import Problem
from narxsearch.evaluation.smoothing_fits import shared_smoothing
from narxsearch.evaluation.splitters import MOST_FOLDS, LatestRows, Splitter
from narxsearch.limits import MAX_LAG, MAX_STATE, MAX_WEIGHTS
from narxsearch.models.families.direct import DIRECT
from narxsearch.models.families.family import POOLED, Family
from narxsearch.models.smoothing import Smoothing
from narxsearch.physics.grey_box import GreyBox
from narxsearch.search.dataset import Dataset
from narxsearch.search.row_checks import check_rows, without_outliers
from narxsearch.search.spec import DEFAULT_SECONDS, MOST_SEASONS, SearchSpec, parse_bounds, parse_seasons, parse_seconds
from narxsearch.series.features import Feature, choose_features, next_values
from narxsearch.series.intermittency import median_warnings
from narxsearch.series.lags import seasonal_periods
from narxsearch.series.recordings import Recordings
from narxsearch.series.series_table import SeriesTable, describe_series
from narxsearch.series.signs import with_signs
from narxsearch.tasks.forecast import Forecast
from narxsearch.tasks.free_run import FreeRun
from narxsearch.tasks.task import Task
from narxsearch.training.settings import TrainingSettings

log = logging.getLogger("narxsearch")

LONGEST_SEASON = 1000  # of those that are looked for without a clock's hint
# Among many series, a season counts if this share of those that are examined shows it.
EXAMINED_SERIES, SEASONAL_SHARE = 24, 0.25
# A pooled network may read this many cycles of the shortest season back: two weeks of hours.
CYCLES_READ = 14
# Recordings this short are whole trials of the system: they are learnt from their first row, and held out whole.
SHORT_RECORDING = 32
# Levenberg-Marquardt's cost grows with the square of the weights, and past this size more trials serve better.
USUAL_MOST_WEIGHTS = 420


@dataclass(frozen=True)
class SearchContext:
    """A search's specification and data, with what follows from them. The problem is that of the splitter's sample."""

    spec: SearchSpec
    dataset: Dataset
    problem: Problem
    seasons: tuple[int, ...]
    max_lag: int
    recordings: Recordings  # all rows, the test rows too, with the outliers before those as gaps
    splitter: Splitter
    shifts: dict[int, int] = field(default_factory=dict)  # the long dead times, by input channel
    warnings: tuple[str, ...] = ()  # what the rows of a plant cannot show, or what the metric does to sparse demand
    predictions: dict[tuple[int, float], np.ndarray] = field(default_factory=dict)  # those that `Validation` has made
    _smoothings: dict[tuple[object, ...], Smoothing] = field(default_factory=dict)

    @staticmethod
    def of(spec: SearchSpec, dataset: Dataset) -> "SearchContext":
        """Check the rows and split them. An earlier version's run keeps the folds and features that it had."""
        task: Task = FreeRun() if spec.simulate else Forecast(horizon=spec.horizon or 1, stride=spec.stride or 1)
        data, index, version = dataset.recordings, dataset.index, dataset.format_version
        share, test_rows = spec.test_share, dataset.test_rows
        splitter = (
            LatestRows(data, share, index.positions, spec.seed, task.stride)
            if index
            else Splitter(data, share, test_rows, task.stride)
        )
        pooled, searched = bool(index) and task.measured, splitter.searched
        check_rows(spec, dataset, splitter, task)
        if version > (2 if index else 1):
            data = without_outliers(dataset, data, splitter, searched)
        examined = splitter.order[searched[splitter.order] >= np.median(searched[searched > 0])][:EXAMINED_SERIES]
        seasons = _seasons(spec, dataset, splitter.rows(data, examined, searched, searched)) if task.measured else ()
        splitter.prepare(task, max(seasons, default=0), MOST_FOLDS if version > 2 else 1)
        split = splitter.splits["validation"]
        rows = splitter.rows(data, splitter.sample, split.trained, split.stop)
        max_lag = _max_lag(spec, dataset, task, rows, seasons, pooled)
        seasons = tuple(period for period in seasons if period <= max_lag)
        short = not index and len(rows.spans) > 3 and bool(np.median(rows.lengths) <= SHORT_RECORDING)
        most = 1 if pooled else max(int(rows.lengths.max()) // 10, max(seasons, default=0) + 1)
        task = task.with_warmup(max_lag, most, short)

        static, own = _input_kinds(dataset, rows) if pooled else ([], [])
        earlier = splitter.as_series(splitter.rows(data, splitter.sample, split.start, split.start))
        columns = task.described(describe_series(earlier, min(seasons, default=1), pooled, own))
        table = SeriesTable(columns, seasons, keeps_sign=task.measured and spec.bounds is None and version > 1).filled()
        features = _features(spec, dataset, task, table.with_own_inputs(rows), static)
        if list(spec.families) == [DIRECT] and task.steps > 1:  # They gain too little to burden every export with.
            features += next_values(features)
        features = with_signs(features, dataset.roles, spec.sign)
        features = task.with_closures(features, rows, table.over(rows)) if version > 2 else features
        if max_lag * (len(features) + len(rows.targets) + 64) > MAX_STATE:
            raise InputError(f"Lags up to {max_lag:,} of this many columns are over the limit. Lower --max-lag.")
        varies = columns["reach"].max(axis=0) > 0 if pooled else np.ones(1, dtype=bool)
        folds = splitter.folds(rows, task, short or version == 1, varies if varies.any() else ~varies)
        problem = replace(
            Problem.of(dataset.roles, features, task, rows, table),
            **folds._asdict(),
            metric=spec.metric or ("mase" if pooled else "rmse"),
            bounds=parse_bounds(spec.bounds) or (None, None),
        )
        if not any(np.isfinite(problem.actual(fold.validation)).any() for fold in problem.folds):
            raise InputError(
                f"Every series of {dataset.roles.targets[0]!r} is too short to both learn from and score"
                f"{f' before the test rows (--test {share:g})' if share else ''}"
                f"{f' with --stride {task.stride}' if task.stride > 1 else ''}."
            )
        # A season would pass for a dead time.
        reach = spec.max_lag or MAX_STATE // (len(features) + len(rows.targets) + 64) - max_lag
        shifts = input_shifts(problem, reach) if version > 2 and not (pooled or seasons or short) else {}
        if dead := max(shifts.values(), default=0):
            max_lag, task = spec.max_lag or min(max_lag + dead, MAX_LAG), replace(task, warmup=task.warmup + dead)
            problem = replace(problem, task=task, **splitter.folds(rows, task, False, varies)._asdict())
        sparse = task.intermittent_share(rows) if version > 2 else 0.0
        if sparse >= 0.5 and problem.metric == "rmse" and "transform" not in spec.space:
            # Squared, the mean of their roots is far below their mean, and the RMSE hardly shows that.
            problem = replace(problem, transforms={"none": problem.transforms["none"]})
        warnings = (*median_warnings(problem.metric, sparse), *task.warnings(dataset.roles, rows))
        for warning in warnings:
            log.warning(warning)
        return SearchContext(spec, dataset, problem, seasons, max_lag, data, splitter, shifts, warnings)

    @property
    def pooled(self) -> bool:
        """Whether networks forecast many series, each in its own level and scale."""
        return self.problem.table.own_scale

    @property
    def kind(self) -> str:
        """The kind of search, by which the default families and the starting portfolio go."""
        return POOLED if self.pooled else self.problem.task.name

    @cached_property
    def pins(self) -> dict[str, Any]:
        """The dimensions that the user has set."""
        from narxsearch.search.samplers import users_dimensions  # A refit and a forecast need no Optuna.

        return users_dimensions(self.spec)

    @cached_property
    def lag_analysis(self) -> LagAnalysis:
        """What the rows say of delays. A forecast's inputs are screened, unless the user has set their lags."""
        problem = self.problem
        screened = problem.forward and problem.task.measured and "input_lags" not in self.pins
        analysis = LagAnalysis.of(problem, self.seasons, self.max_lag, screened, self.shifts)
        features = (problem.features[channel - 1] for channel in analysis.unused)
        if names := dict.fromkeys(
            problem.roles.inputs[f.column].name if f.column >= 0 else "--holidays" for f in features
        ):
            log.warning(f"Left out, as they did not help on later rows: {', '.join(names)}.")
        return analysis

    @cached_property
    def grey_box(self) -> GreyBox | None:
        """The user's equations on these rows, if there are any."""
        spec, seconds = self.spec, parse_seconds(self.spec.budget, "--budget")
        if not spec.equations:
            return None
        seconds = seconds or (np.inf if spec.trials else DEFAULT_SECONDS)
        box = GreyBox.of(spec.equations, self.problem, self.dataset.clock, self.longest_window, spec.seed, seconds)
        return box.within(spec.max_weights)

    @property
    def physical_families(self) -> dict[str, Family]:
        return self.grey_box.families if self.grey_box else {}

    def smoothing(self, transform: str, trend: str, which: str, rates: str) -> Smoothing:
        """Return the smoothing with `which` of the seasons: "all", the "shortest", the "longest" or "none"."""
        room = 0.8 * max(span.rows for span in self.problem.folds[-1].training)
        usable = list(self.seasons)
        while sum(usable) > room:
            usable.pop()
        seasons = tuple({"all": usable, "shortest": usable[:1], "longest": usable[-1:], "none": []}[which])
        key = (transform, trend, seasons, rates)
        if key not in self._smoothings:
            self._smoothings[key] = shared_smoothing(self.problem, transform, trend, seasons, rates)
        return self._smoothings[key]

    @property
    def effort(self) -> float:
        """From 1 to 3: a long budget goes into larger networks too, and not only into more of them."""
        seconds = parse_seconds(self.spec.budget, "--budget") or DEFAULT_SECONDS
        return float(np.clip(np.sqrt(seconds / DEFAULT_SECONDS), 1, 3))

    @property
    def usual_weights(self) -> float:
        """The size at which candidates are made smaller, unless the user has sized them."""
        return USUAL_MOST_WEIGHTS * self.effort**0.5

    @cached_property
    def longest_window(self) -> int:
        """The most steps in closed loop that training can use."""
        return self.problem.task.longest_window(max(span.rows for span in self.problem.folds[0].training))

    @property
    def usual_window(self) -> int:
        return min(self.longest_window, self.problem.task.usual_window)

    def training_settings(self, **changes: object) -> TrainingSettings:
        spec = self.spec
        given: dict[str, Any] = {
            "window": self.usual_window,
            "strategy": spec.strategy,
            "loss": "squared" if self.problem.metric == "rmse" else "absolute",
            "boost": spec.boost or 0,
            "max_weights": spec.max_weights or MAX_WEIGHTS,
            "max_lag": self.max_lag,
            "engine": "torch" if spec.engine == "torch" else "kernel",
        }
        return TrainingSettings(**{**given, **changes})


def _seasons(spec: SearchSpec, dataset: Dataset, rows: Recordings) -> tuple[int, ...]:
    """The user's seasons; or those that the longest recording shows, or that some of many series show."""
    longest = int(rows.lengths.max())
    if (given := parse_seasons(spec.season)) is not None:
        if given and (given[-1] >= longest or 2 * given[-1] > rows.rows):
            raise InputError(f"--season {given[-1]} needs {2 * given[-1]} rows to learn from, and there are {longest}.")
        if given and spec.max_lag and given[-1] > spec.max_lag:
            raise InputError(f"--season {given[-1]} reads further back than --max-lag {spec.max_lag} allows.")
        return given
    natural, found = dataset.clock.seasons() if dataset.clock else (), Counter[int]()
    spans = rows.spans if dataset.index else [rows.spans[rows.lengths.argmax()]]
    for start, stop in spans:
        reach = min(max((LONGEST_SEASON, *natural)), MAX_LAG // 2 - 2, int((stop - start) / 2.5))
        for values in rows.targets[:, start:stop]:
            found.update(
                seasonal_periods(values, natural, reach) if np.fmax.reduce(values) > np.fmin.reduce(values) else ()
            )
    shown = [period for period, count in found.most_common() if count >= SEASONAL_SHARE * len(spans)]
    if len(rows.targets) > 2 and dataset.format_version > 2:  # Among several targets, some show a cycle by chance.
        shown = [period for period in shown if period in natural or 2 * found[period] > len(spans) * len(rows.targets)]
    # A season that is too weak to show in one series may still be learnt from many.
    assumed = [period for period in natural[:1] if dataset.index and 1.5 * period <= rows.lengths.min()]
    return tuple(sorted(list(dict.fromkeys([*assumed, *shown]))[:MOST_SEASONS]))


def _max_lag(
    spec: SearchSpec, dataset: Dataset, task: Task, rows: Recordings, seasons: tuple[int, ...], pooled: bool
) -> int:
    season, longest = max(seasons, default=0), int(rows.lengths.max())
    usual, seasonal = int(np.clip(longest // 5, 2, 40)), max(season + 2, min(2 * season + 2, longest // 3))
    if pooled:
        typical = int(np.median(rows.lengths[rows.lengths > 0]))
        usual, seasonal = (
            max(min(CYCLES_READ * min(seasons, default=3) + 2, typical // 2), min(4, typical)),
            2 * season + 2,
        )
    past = task.steps * (task.measured and any(column.past for column in dataset.roles.inputs))
    if spec.max_lag and spec.max_lag < past:
        raise InputError(f"Past inputs are read {past} rows back too, but --max-lag is {spec.max_lag}.")
    return spec.max_lag or min(max(usual + past, seasonal), MAX_LAG)


def _input_kinds(dataset: Dataset, rows: Recordings) -> tuple[list[int], list[int]]:
    """The input columns that are fixed for each series, and those that each has in its own level and scale."""
    series, static, own = rows.series_of_rows(), [], []
    for column, (values, (_, _, levels)) in enumerate(zip(rows.inputs, dataset.roles.inputs, strict=True)):
        known = ~np.isnan(values)
        if not np.diff(values[known])[np.diff(series[known]) == 0].any():
            static.append(column)
        elif not levels and not np.isin(values[known], (0, 1)).all():
            own.append(column)
    return static, own


def _features(
    spec: SearchSpec, dataset: Dataset, task: Task, rows: Recordings, static: list[int]
) -> tuple[Feature, ...]:
    if spec.holidays and rows.seconds is None:
        raise InputError(f"--holidays needs dates, and {dataset.name} has none. Name them with --time.")
    for column, values in zip(dataset.roles.inputs, rows.inputs, strict=True):
        if np.isnan(values).all():
            raise InputError(f"The input {column.name!r} has no value in the rows to search.")
    if dataset.format_version == 1:
        return choose_features(dataset.roles, rows)
    # Series that run side by side do not make the calendar that they cover any longer.
    seconds = np.ptp(rows.seconds) if dataset.index and rows.seconds is not None else np.inf
    return tuple(
        feature._replace(static=feature.column in static)
        for feature in task.features(dataset.roles, rows.take(np.flatnonzero(rows.lengths)), spec.holidays or "")
        if not (feature.kind in ("sin", "cos") and feature.parameter > seconds)
        and not (feature.ahead and feature.column in static)
    )
