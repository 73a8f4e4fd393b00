"""All that is settled before the first trial of a search of many series."""

from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from narxsearch.errors import InputError
from narxsearch.evaluation.lag_analysis import LagAnalysis
from narxsearch.evaluation.panel_problem import PanelProblem, PanelTask
from narxsearch.evaluation.panel_splits import Split, split_for_test, validation_split
from narxsearch.evaluation.smoothing_rates import RATES
from narxsearch.limits import MAX_LAG, MAX_STATE
from narxsearch.models.smoothing import DAMPING, TREND_RATE, Smoothing, smoothing_order
from narxsearch.search.context import LONGEST_SEASON, SearchContext
from narxsearch.search.dataset import FEWEST_ROWS, Dataset
from narxsearch.search.spec import MOST_SEASONS, SearchSpec, parse_bounds, parse_seasons
from narxsearch.series.features import Feature, forecast_features
from narxsearch.series.lags import seasonal_periods
from narxsearch.series.many import ManySeries
from narxsearch.series.scaling import KINDS, Group, series_scales, with_own_inputs
from narxsearch.training.settings import TrainingSettings

# Pooled networks learn from a sample of at most so many rows and series.
SAMPLE_ROWS, SAMPLE_SERIES = 600_000, 5000
# Of a long series the sample takes the latest rows: at least so many, and so many horizons and seasons.
FEWEST_LATEST_ROWS, LATEST_CYCLES = 300, 10
# A season counts if this share of the series that are examined shows it.
EXAMINED_SERIES, SEASONAL_SHARE = 24, 0.25
# A pooled network may read this many cycles of the shortest season back: two weeks of hours.
CYCLES_READ = 14
USUAL_MOST_WEIGHTS, USUAL_ROWS, LONGEST_WINDOW = 1500, 150_000, 64


@dataclass(frozen=True)
class PanelContext(SearchContext):
    """The context of a search whose trials are pooled networks."""

    problem: PanelProblem = field()

    @staticmethod
    def of(spec: SearchSpec, dataset: Dataset) -> "PanelContext":
        """Check the series, split them, and draw the sample."""
        _check_settings(spec)
        assert dataset.index
        data, horizon, positions = ManySeries.of(dataset.recordings), spec.horizon or 1, dataset.index.positions
        _check_rows(dataset, data.lengths)
        splits = {"final": Split(data.lengths, data.lengths, data.lengths)}
        if spec.test:
            splits["test"] = split_for_test(data.lengths, positions, spec.test)
        searched = splits.get("test", splits["final"]).trained
        _check_rows(dataset, searched)
        splits["validation"] = validation_split(searched, positions, horizon)
        order = np.random.default_rng(spec.seed).permutation(len(data))
        seasons = _seasons(spec, dataset, data, searched, order)
        rows = max(SAMPLE_ROWS // len(data), FEWEST_LATEST_ROWS, LATEST_CYCLES * (horizon + max(seasons, default=0)))
        kept = np.minimum(searched, rows)[order]
        # The engines pad every series to the longest.
        fits = (np.cumsum(kept) <= SAMPLE_ROWS) & (np.arange(len(kept)) * np.maximum.accumulate(kept) < 4 * SAMPLE_ROWS)
        sampled = int(np.clip(fits.sum(), 1, SAMPLE_SERIES))
        sample = data.take(order[:sampled], searched[order[:sampled]] - rows, searched[order[:sampled]])
        if spec.holidays and data.seconds is None:
            raise InputError(f"--holidays needs dates, and {dataset.name} has none. Name them with --time.")
        features, own_columns, kinds = _features(spec, dataset, sample, horizon)
        bounds = parse_bounds(spec.bounds)
        task = PanelTask(
            data=data,
            roles=dataset.roles,
            features=features,
            horizon=horizon,
            metric=spec.metric or "mase",
            seasons=seasons,
            bounds=bounds or (None, None),
            keeps_sign=bounds is None,
            kinds=kinds,
            own_columns=own_columns,
            rows=rows,
            order=order,
            sampled=sampled,
            splits=splits,
        )
        problem = task.problem("validation")
        ((training, scored),) = problem.folds
        if not (training and len(scored.origin) and np.isfinite(problem.actual(scored)).any()):
            raise InputError(
                f"Every series of {dataset.roles.targets[0]!r} is constant or too short to both learn from and score"
                f"{f' before the test rows (--test {spec.test:g})' if spec.test else ''}."
            )
        usual = int(np.median(sample.lengths[sample.lengths > 0]))
        longest = min(CYCLES_READ * min(seasons, default=3) + 2, usual // 2)
        max_lag = spec.max_lag or min(max(longest, 2 * max(seasons, default=0) + 2, min(4, usual)), MAX_LAG)
        if any(column.past for column in dataset.roles.inputs):
            max_lag = max(max_lag, horizon)
        if max_lag * (len(features) + 65) > MAX_STATE:
            raise InputError(f"Lags up to {max_lag:,} of this many columns are over the limit. Lower --max-lag.")
        return PanelContext(spec, dataset, problem, seasons, max_lag, dataset.recordings)

    @cached_property
    def lag_analysis(self) -> LagAnalysis:
        return LagAnalysis.of(self.problem, self.seasons, self.max_lag)

    def smoothing(self, transform: str, trend: str, which: str, rates: str) -> Smoothing:
        """Return the smoothing that all series share. A network learns what its rates leave, so none is fitted."""
        usable = self.seasons
        seasons = smoothing_order({"all": usable, "shortest": usable[:1], "longest": usable[-1:], "none": ()}[which])
        level, season = RATES.get(rates, RATES["medium"])
        trend_rate, damping = (TREND_RATE, DAMPING) if trend == "damped" else (0.0, 0.0)
        return Smoothing(level, seasons, (season,) * len(seasons), trend_rate, damping)

    @property
    def usual_weights(self) -> float:
        return USUAL_MOST_WEIGHTS * self.effort**0.5

    @property
    def usual_window(self) -> int:
        return min(self.longest_window, LONGEST_WINDOW)

    def training_settings(self, **changes: object) -> TrainingSettings:
        return super().training_settings(**{"rows": USUAL_ROWS, "iterations": TrainingSettings.iterations, **changes})


def context_for(spec: SearchSpec, dataset: Dataset) -> SearchContext:
    """Return the context of a search of one series or of many."""
    return PanelContext.of(spec, dataset) if dataset.index else SearchContext.of(spec, dataset)


def _check_settings(spec: SearchSpec) -> None:
    for flag, given in (
        ("--simulate", spec.simulate),
        ("--boost", spec.boost),
        ("--strategy direct", spec.strategy == "direct"),
    ):
        if given:
            raise InputError(f"{flag} is for a single series or system. Pick one with --series, in place of --id.")


def _check_rows(dataset: Dataset, lengths: np.ndarray) -> None:
    if lengths.sum() < FEWEST_ROWS or lengths.max() < 4:
        raise InputError(
            f"Too few rows: the search has {lengths.sum()} of {dataset.roles.targets[0]!r}, and {lengths.max()} in the "
            f"longest series. It needs {FEWEST_ROWS}, and 4 in one series."
        )


def _seasons(
    spec: SearchSpec, dataset: Dataset, data: ManySeries, lengths: np.ndarray, order: np.ndarray
) -> tuple[int, ...]:
    """The user's seasons; or the clock's shortest, and those that some of the longer series show."""
    if (given := parse_seasons(spec.season)) is not None:
        if given and given[-1] >= lengths.max():
            raise InputError(f"--season {given[-1]} is longer than any series: the longest has {lengths.max()} rows.")
        if given and spec.max_lag and given[-1] > spec.max_lag:
            raise InputError(f"--season {given[-1]} reads further back than --max-lag {spec.max_lag} allows.")
        return given
    usual, natural = np.median(lengths[lengths > 0]), dataset.clock.seasons() if dataset.clock else ()
    examined, found = order[lengths[order] >= usual][:EXAMINED_SERIES], Counter[int]()
    for series in examined:
        values = data.target[data.offsets[series] :][: lengths[series]]
        if np.nanstd(values) > 0:
            reach = min(max((LONGEST_SEASON, *natural)), MAX_LAG // 2 - 2, int(len(values) / 2.5))
            found.update(seasonal_periods(values, natural, reach))
    shown = [period for period, count in found.most_common() if count >= max(SEASONAL_SHARE * len(examined), 1)]
    seasons = list(dict.fromkeys([*(period for period in natural[:1] if 1.5 * period <= usual), *shown]))
    return tuple(sorted(period for period in seasons[:MOST_SEASONS] if period <= (spec.max_lag or period)))


def _features(
    spec: SearchSpec, dataset: Dataset, sample: ManySeries, horizon: int
) -> tuple[tuple[Feature, ...], tuple[int, ...], tuple[str, ...]]:
    """Return the features, the inputs that each series has in its own scale, and the transforms that suit most."""
    series, static, own = sample.series_of_rows(), [], []
    for column, (values, (name, _, levels)) in enumerate(zip(sample.inputs, dataset.roles.inputs, strict=True)):
        known = ~np.isnan(values)
        if not known.any():
            raise InputError(f"The input {name!r} has no value in the rows to search.")
        if not np.diff(values[known])[np.diff(series[known]) == 0].any():
            static.append(column)
        elif not levels and not np.isin(values[known], (0, 1)).all():
            own.append(column)
    table = series_scales(sample, sample.lengths, len(sample.target), 1, own)
    filled = np.flatnonzero(sample.lengths)
    rows = with_own_inputs(sample, table).take(filled).recordings()
    seconds = 0.0 if rows.seconds is None else np.ptp(rows.seconds)
    features = tuple(
        feature._replace(static=feature.column in static)
        for feature in forecast_features(dataset.roles, rows, horizon, spec.holidays or "")
        # Series that run side by side do not make the calendar that they cover any longer.
        if not (feature.kind in ("sin", "cos") and feature.parameter > seconds)
        and not (feature.lead and feature.column in static)
    )
    allowed = table["transform"][table["group"] < Group.CONSTANT]
    return features, tuple(own), tuple(kind for code, kind in enumerate(KINDS) if not (allowed < code).mean() > 0.5)
