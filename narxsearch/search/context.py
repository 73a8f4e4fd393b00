"""All that is settled before the first trial: the problem, what its rows say, and the default recipe."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from narxsearch.errors import InputError
from narxsearch.evaluation.lag_analysis import LagAnalysis
from narxsearch.evaluation.problem import Problem
from narxsearch.limits import MAX_LAG, MAX_STATE, MAX_WEIGHTS
from narxsearch.search.dataset import Dataset, search_rows
from narxsearch.search.spec import DEFAULT_SECONDS, SearchSpec, parse_seconds
from narxsearch.series.lags import has_trend, seasonal_periods
from narxsearch.training.settings import TrainingSettings

LONGEST_SEASON = 1000  # of those that are looked for without a clock's hint
LONGEST_WARMUP = 30


@dataclass(frozen=True)
class SearchContext:
    spec: SearchSpec
    dataset: Dataset
    problem: Problem
    seasons: tuple[int, ...]
    max_lag: int

    @staticmethod
    def of(spec: SearchSpec, dataset: Dataset) -> "SearchContext":
        rows = search_rows(spec, dataset)
        horizon = None if spec.simulate else spec.horizon or 1
        longest = max(rows.spans, key=lambda span: span.rows)
        seasons: tuple[int, ...] = ()
        if horizon:
            natural = dataset.clock.seasons() if dataset.clock else ()
            reach = min(max((LONGEST_SEASON, *natural)), MAX_LAG // 2 - 2, int(longest.rows / 2.5))
            seasons = tuple(seasonal_periods(rows.targets[0, longest.start : longest.stop], natural, reach))
        usual = int(np.clip(longest.rows // 5, 2, 40))
        season = max(seasons, default=0)
        max_lag = spec.max_lag or max(usual, season + 2, min(2 * season + 2, longest.rows // 3))
        if any(column.past for column in dataset.roles.inputs) and horizon:
            if max_lag < horizon and spec.max_lag:
                raise InputError(f"Past inputs are read {horizon} rows back or more, but --max-lag is {max_lag}.")
            max_lag = spec.max_lag or min(max(max_lag, horizon + usual), MAX_LAG)
        lead = min(max(max_lag if horizon else min(max_lag, LONGEST_WARMUP), 1), max(longest.rows // 10, 1, season + 1))
        seasons = tuple(period for period in seasons if period <= max_lag)
        problem = Problem.of(dataset.roles, rows, horizon, lead)
        if max_lag * (len(problem.features) + len(problem.targets) + 64) > MAX_STATE:
            raise InputError(f"Lags up to {max_lag:,} of this many columns are over the limit. Lower --max-lag.")
        return SearchContext(spec, dataset, problem, seasons, max_lag)

    @cached_property
    def lag_analysis(self) -> LagAnalysis:
        return replace(LagAnalysis.of(self.problem, self.seasons, self.max_lag), trending=self.trending)

    @cached_property
    def trending(self) -> bool:
        """Whether forecasts will leave the range of the rows. Held-out blocks lie mostly within it, so validation
        cannot see that a network which reads levels will fail there."""
        longest = max(self.problem.spans, key=lambda span: span.rows)
        rows = self.problem.targets[:, longest.start : longest.stop]
        # An input may explain the trend, and then the levels are what it acts on.
        alone = self.problem.horizon is not None and not self.problem.roles.inputs and self.max_lag > 1
        return alone and all(has_trend(row, max(self.seasons, default=1)) for row in rows)

    @property
    def effort(self) -> float:
        """From 1 to 3: a long budget goes into larger and longer fits too, and not only into more of them."""
        seconds = parse_seconds(self.spec.budget, "--budget") or DEFAULT_SECONDS
        return float(np.clip(np.sqrt(seconds / DEFAULT_SECONDS), 1, 3))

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
            "boost": spec.boost or 0,
            "max_weights": spec.max_weights or MAX_WEIGHTS,
            "max_lag": self.max_lag,
            "engine": "torch" if spec.engine == "torch" else "kernel",
        }
        return TrainingSettings(**{**given, **changes})
