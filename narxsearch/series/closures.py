"""Rows in which a target is sure to be 0, as sales are while a shop is closed."""

from collections.abc import Iterator, Sequence

import numpy as np

from narxsearch.series.features import Closure, Feature
from narxsearch.series.recordings import Recordings
from narxsearch.series.series_table import SeriesTable

# A closure needs zeros in this share of its rows, in so many stretches, and more than chance gives once in so often.
ZERO_SHARE, FEWEST_STRETCHES, ODDS = 0.98, 2, 1e4
# A threshold lies this share of the way from the closed value to the nearest other one, clear of any rounding.
MARGIN = 1e-3


def with_closures(features: Sequence[Feature], data: Recordings, table: SeriesTable) -> tuple[Feature, ...]:
    """Return the features with the closures that these rows show. A row is evidence for one of them alone."""
    found, series = [feature._replace(closures=()) for feature in features], table.series_of(np.arange(data.rows))
    for target, values in enumerate(data.targets):
        zero, unexplained = values == 0, ~np.isnan(values)
        options = list(_options(features, data, target, zero, unexplained)) if zero.any() else []
        # Inputs come before the calendar: a user may open on a Sunday for once.
        for place, closure, closed in sorted(options, key=lambda o: (features[o[0]].column < 0, -o[2].sum())):
            sign, closed = features[place].sign_for(target), closed & unexplained
            # A forecast of 0 keeps to a sign only at the right end of the input, and if no other lies below it.
            if sign and (sign == closure.side or not table.keeps_sign or np.nanmin(data.targets) < 0):
                continue
            others, begins = unexplained & ~closed, closed & ~np.r_[False, closed[:-1]]
            chances = (np.bincount(series, zero & others) + 1) / (np.bincount(series, others) + 2)
            sure = begins.sum() >= FEWEST_STRETCHES and -np.log(chances[series[begins]]).sum() > np.log(ODDS)
            if sure and zero[closed].mean() >= ZERO_SHARE:
                found[place], unexplained = found[place]._replace(closures=(*found[place].closures, closure)), others
    return tuple(found)


def _options(
    features: Sequence[Feature], data: Recordings, target: int, zero: np.ndarray, measured: np.ndarray
) -> Iterator[tuple[int, Closure, np.ndarray]]:
    """Either value of a flag, and 0 of an amount such as opening hours, with their rows, if those are mostly 0."""
    for place, feature in enumerate(features):
        if feature.kind in ("past", "sin", "cos") or feature.ahead or feature.static:
            continue
        raw = feature.raw(data.inputs, np.zeros(data.rows) if data.seconds is None else data.seconds)
        low, high = np.fmin.reduce(raw), np.fmax.reduce(raw)
        flag = low < high and not ((low < raw) & (raw < high)).any()
        for side, value in [(-1, low), (1, high)] if flag else [(-1, low)] if low == 0 < high else []:
            closed = (raw == value) & measured
            if closed.any() and zero[closed].mean() > 0.5:
                nearest = np.nanmin(np.abs(raw[raw != value] - value))
                yield place, Closure(target, side, float(value - side * MARGIN * nearest)), closed


def closed_rows(features: Sequence[Feature], inputs: np.ndarray, targets: int, table: SeriesTable) -> np.ndarray | None:
    """Return a mask [target, row] from the features' values; None if no feature has a closure."""
    if not any(feature.closures for feature in features):
        return None
    closed, series = np.zeros((targets, inputs.shape[1]), dtype=bool), table.series_between(0, inputs.shape[1])
    for feature, values in zip(features, inputs, strict=True):
        for target, side, threshold in feature.closures:
            with np.errstate(invalid="ignore"):  # An explanation leaves a term out by an endless scale.
                raw = values * feature.scale + feature.mean
            if (name := f"input{feature.column}_level") in table:
                raw = raw * table[f"input{feature.column}_scale"][0, series] + table[name][0, series]
            closed[target] |= side * (raw - threshold) > 0
    return closed
