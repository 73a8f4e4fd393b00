"""All that is settled before the first trial: the problem, what its rows say, and the default training settings."""

import logging
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from narxsearch.errors import InputError
from narxsearch.evaluation.lag_analysis import LagAnalysis
from narxsearch.evaluation.metrics import naive_error
from narxsearch.evaluation.problem import Problem
from narxsearch.evaluation.smoothing_rates import smoothing_for
from narxsearch.limits import MAX_LAG, MAX_STATE, MAX_WEIGHTS
from narxsearch.models.smoothing import Smoothing
from narxsearch.search.dataset import Dataset, search_rows, without_outliers
from narxsearch.search.spec import DEFAULT_SECONDS, MOST_SEASONS, SearchSpec, parse_bounds, parse_seasons, parse_seconds
from narxsearch.series.features import forecast_features
from narxsearch.series.lags import seasonal_periods
from narxsearch.series.recordings import Recordings
from narxsearch.training.settings import TrainingSettings

log = logging.getLogger("narxsearch")

LONGEST_SEASON = 1000  # of those that are looked for without a clock's hint
LONGEST_WARMUP = 30
# Levenberg-Marquardt's cost grows with the square of the weights, and past this size more trials serve better.
USUAL_MOST_WEIGHTS = 420


@dataclass(frozen=True)
class SearchContext:
    """A search's specification and data, with what follows from them."""

    spec: SearchSpec
    dataset: Dataset
    problem: Problem
    seasons: tuple[int, ...]
    max_lag: int
    recordings: Recordings  # all rows, the test rows too, with the outliers before those as gaps
    _smoothings: dict[tuple[object, ...], Smoothing] = field(default_factory=dict)

    @staticmethod
    def of(spec: SearchSpec, dataset: Dataset) -> "SearchContext":
        """Check the rows and split them. A run folder of version 1 keeps the folds and features that it had."""
        rows, recordings, current = search_rows(spec, dataset), dataset.recordings, dataset.format_version > 1
        if current:
            recordings = without_outliers(dataset, rows.rows).recordings
            rows = recordings.head(rows.rows)
        horizon = None if spec.simulate else spec.horizon or 1
        longest = max(span.rows for span in rows.spans)
        seasons = _seasons(spec, dataset, rows) if horizon else ()
        usual = int(np.clip(longest // 5, 2, 40))
        season = max(seasons, default=0)
        max_lag = spec.max_lag or max(usual, season + 2, min(2 * season + 2, longest // 3))
        if any(column.past for column in dataset.roles.inputs) and horizon:
            if max_lag < horizon and spec.max_lag:
                raise InputError(f"Past inputs are read {horizon} rows back too, but --max-lag is {max_lag}.")
            max_lag = spec.max_lag or min(max(max_lag, horizon + usual), MAX_LAG)
        lead = min(max(max_lag if horizon else min(max_lag, LONGEST_WARMUP), 1), max(longest // 10, 1, season + 1))
        seasons = tuple(period for period in seasons if period <= max_lag)
        if spec.holidays and rows.seconds is None:
            raise InputError(f"--holidays needs dates, and {dataset.name} has none. Name them with --time.")
        if spec.metric == "mape" and (rows.targets == 0).any():
            raise InputError("--metric mape divides by the target, which is 0 in some rows. Use mase or mae.")
        features = forecast_features(dataset.roles, rows, horizon, spec.holidays or "") if horizon and current else None
        problem = replace(
            Problem.of(dataset.roles, rows, horizon, lead, features, blocked=not current),
            metric=spec.metric or "rmse",
            naive_errors=tuple(naive_error(row, min(seasons, default=1)) for row in rows.targets),
            bounds=default_bounds(spec, rows) if current else (None, None),
        )
        if max_lag * (len(problem.features) + len(problem.targets) + 64) > MAX_STATE:
            raise InputError(f"Lags up to {max_lag:,} of this many columns are over the limit. Lower --max-lag.")
        return SearchContext(spec, dataset, problem, seasons, max_lag, recordings)

    @cached_property
    def lag_analysis(self) -> LagAnalysis:
        """What the rows say of delays. A forecast's inputs are screened, unless the user has set their lags."""
        problem = self.problem
        screened = problem.forward and problem.horizon is not None and "input_lags" not in self.spec.space
        analysis = LagAnalysis.of(problem, self.seasons, self.max_lag, screened)
        features = (problem.features[channel - 1] for channel in analysis.unused)
        if names := dict.fromkeys(
            problem.roles.inputs[f.column].name if f.column >= 0 else "--holidays" for f in features
        ):
            log.warning(f"Left out, as they did not help on later rows: {', '.join(names)}.")
        return analysis

    def smoothing(self, transform: str, trend: str, which: str, rates: str) -> Smoothing:
        """Return the smoothing with `which` of the seasons: "all", the "shortest", the "longest" or "none"."""
        room = 0.8 * max(span.rows for span in self.problem.folds[-1].training)
        usable = list(self.seasons)
        while sum(usable) > room:
            usable.pop()
        seasons = tuple({"all": usable, "shortest": usable[:1], "longest": usable[-1:], "none": []}[which])
        key = (transform, trend, seasons, rates)
        if key not in self._smoothings:
            self._smoothings[key] = smoothing_for(self.problem, transform, trend, seasons, rates)
        return self._smoothings[key]

    @property
    def effort(self) -> float:
        """From 1 to 3: a long budget goes into larger and longer fits too, and not only into more of them."""
        seconds = parse_seconds(self.spec.budget, "--budget") or DEFAULT_SECONDS
        return float(np.clip(np.sqrt(seconds / DEFAULT_SECONDS), 1, 3))

    @property
    def usual_weights(self) -> float:
        """The size at which candidates are made smaller, unless the user has sized them."""
        return USUAL_MOST_WEIGHTS * self.effort**0.5

    @property
    def longest_window(self) -> int:
        """The most steps in closed loop that training can use."""
        rows = max(span.rows for span in self.problem.folds[0].training)
        return max(1, min(self.problem.horizon or 2000, rows if self.problem.lead == 0 else rows // 2))

    @property
    def usual_window(self) -> int:
        return min(self.longest_window, 32 if self.problem.horizon else 250)

    def training_settings(self, **changes: object) -> TrainingSettings:
        spec = self.spec
        given = {
            "window": self.usual_window,
            # Each further target multiplies the cost of an iteration.
            "iterations": round(TrainingSettings.iterations * self.effort / min(len(self.problem.targets), 3) ** 0.75),
            "strategy": spec.strategy,
            "loss": "squared" if self.problem.metric == "rmse" else "absolute",
            "boost": spec.boost or 0,
            "max_weights": spec.max_weights or MAX_WEIGHTS,
            "max_lag": self.max_lag,
            "engine": "torch" if spec.engine == "torch" else "kernel",
        }
        return TrainingSettings(**{**given, **changes})


def _seasons(spec: SearchSpec, dataset: Dataset, rows: Recordings) -> tuple[int, ...]:
    """The user's seasons, or else those that any target shows in the longest recording."""
    start, stop = max(rows.spans, key=lambda span: span.rows)
    if (given := parse_seasons(spec.season)) is not None:
        if given and given[-1] > (stop - start) / 2:
            raise InputError(
                f"--season {given[-1]} needs {2 * given[-1]} rows to learn from, and there are {stop - start}."
            )
        if given and spec.max_lag and given[-1] > spec.max_lag:
            raise InputError(f"--season {given[-1]} reads further back than --max-lag {spec.max_lag} allows.")
        return given
    natural = dataset.clock.seasons() if dataset.clock else ()
    reach = min(max((LONGEST_SEASON, *natural)), MAX_LAG // 2 - 2, int((stop - start) / 2.5))
    found = Counter(period for row in rows.targets[:, start:stop] for period in seasonal_periods(row, natural, reach))
    return tuple(sorted(period for period, _ in found.most_common(MOST_SEASONS)))


def default_bounds(spec: SearchSpec, rows: Recordings) -> tuple[float | None, float | None]:
    """Return the user's bounds; without any, 0 below for a forecast of targets that are never negative."""
    if (given := parse_bounds(spec.bounds)) is not None:
        return given
    return (0.0 if not spec.simulate and np.nanmin(rows.targets) >= 0 else None), None
