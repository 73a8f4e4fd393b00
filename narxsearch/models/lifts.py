"""The lift of a promotion in a new or young series: what its fellows show, and its own few rows.

Pooled networks give a lift in units of a series' scale, and a short history with few promotions has too small a one.
So such a series is forecast without its promotions, and the lift is a factor on that forecast.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from narxsearch.series.features import Feature
from narxsearch.series.series_table import Group, SeriesTable

MOST_CHANNELS, FEWEST_FELLOWS = 8, 3
# An input marks promotions if it stays the same in this share of the rows, as a flag or a price does.
STEADY_SHARE = 0.3
# The fellows' mean lift must be this many standard errors. Their lifts differ by at least this share of it.
SIGNIFICANCE, LEAST_SPREAD = 3.0, 0.1
# A known series borrows a lift if the input changed less often than this, and than this share of the usual count.
MOST_CHANGES, FELLOWS_SHARE = 9, 1 / 3
# A series' errors count as if it had this many more, of this size in the logarithm.
PRIOR_ROWS, PRIOR_ERROR = 2, 0.3


class Lift(NamedTuple):
    """By how much the logarithm of a target rises for a unit of an input, among the series of a search."""

    target: int
    channel: int
    relative: bool  # the unit is each series' own mean of the input, as suits a price
    weights: tuple[float, ...]  # of 1 and of each static channel, in a series' expected lift
    within: float  # the variance of the lifts about that
    overall: float  # their variance about the mean, for a series whose static inputs are not known


def fellows_lifts(
    features: Sequence[Feature], inputs: np.ndarray, targets: np.ndarray, table: SeriesTable, read: Iterable[int]
) -> tuple[Lift, ...]:
    """Return the clear lifts of the `read` channels, from the features' values and the raw targets of many series."""
    known = (c for c in read if c <= len(features) and features[c - 1].is_input and features[c - 1].kind != "past")
    channels = [c for c in known if np.mean(np.diff(inputs[c - 1]) == 0) > STEADY_SHARE][:MOST_CHANNELS]
    if not (table.own_scale and channels):
        return ()
    relative = [_is_positive(features[channel - 1], inputs[channel - 1], table) for channel in channels]
    units = np.array([_units(features[c - 1], table, each) for c, each in zip(channels, relative, strict=True)])
    lifts, statics = [], _statics(features, inputs, table)
    for target, values in enumerate(targets):
        precision, slopes = _evidence(inputs[np.array(channels) - 1], values, table)
        covariance = np.linalg.inv(precision + 1e-3 * np.eye(len(channels)))
        found, noise = np.einsum("sij,sj->is", covariance, slopes) / units, np.einsum("sii->is", covariance) / units**2
        for place, channel in enumerate(channels):
            shown = (covariance[:, place, place] < 1) & (table["transform"][target] > 0)
            if fit := _pooled(found[place, shown], noise[place, shown], statics[shown]):
                lifts.append(Lift(target, channel, relative[place], *fit))
    return tuple(lifts)


def borrows(lift: Lift, features: Sequence[Feature], table: SeriesTable, fellows: SeriesTable) -> np.ndarray:
    """By series: whether it takes this lift, being new or having seen far fewer promotions than its fellows."""
    group, name = table["group"][lift.target], f"input{features[lift.channel - 1].column}_changes"
    few = name in fellows and table[name][0] < min(MOST_CHANGES, FELLOWS_SHARE * np.median(fellows[name]))
    return np.asarray(((group == Group.NEW) | (few & (group < Group.CONSTANT))) & (table["transform"][lift.target] > 0))


def series_lifts(
    lifts: Sequence[Lift], features: Sequence[Feature], inputs: np.ndarray, targets: np.ndarray, table: SeriesTable
) -> np.ndarray:
    """Return [lift, series], for a step of 1 in the channel: from the fellows' as a prior, and the series' own rows."""
    statics, found = _statics(features, inputs, table), np.zeros((len(lifts), table.count))
    for target in {lift.target for lift in lifts}:
        own = [lift for lift in lifts if lift.target == target]
        units = np.array([_units(features[lift.channel - 1], table, lift.relative) for lift in own]).T
        means = statics @ np.transpose([lift.weights for lift in own]) * units
        known = statics[:, 1:].any(axis=1, keepdims=True)
        prior = 1 / (np.where(known, *np.transpose([lift[-2:] for lift in own])) * units**2)
        precision, slopes = _evidence(inputs[[lift.channel - 1 for lift in own]], targets[target], table)
        sizes = np.linalg.solve(precision + prior[:, None] * np.eye(len(own)), (slopes + prior * means)[..., None])
        found[[lift.target == target for lift in lifts]] = sizes[..., 0].T
    signs = [[features[lift.channel - 1].sign_for(lift.target)] for lift in lifts]
    return np.where(found * signs >= 0, found, 0.0)


def unlifted(features: Sequence[Feature], inputs: np.ndarray, table: SeriesTable) -> tuple[np.ndarray, np.ndarray]:
    """Return the features' values without the promotions that have a lift, and those lifts' factors [target, row]."""
    logs = np.zeros((1, inputs.shape[1]))
    for channel, feature in enumerate(features, 1):
        if f"lift{channel}" in table:
            lifts, inputs = table[f"lift{channel}"][:, table.series_between(0, inputs.shape[1])], inputs.copy()
            # The mean of an input in a series' own scale, and a flag's more common value.
            usual = 0.0 if _own(feature, table) else (round(feature.mean) - feature.mean) / feature.scale
            logs = logs + lifts * (inputs[channel - 1] - usual)
            inputs[channel - 1] = np.where(lifts.any(axis=0), usual, inputs[channel - 1])
    return inputs, np.exp(logs.clip(-100, 100))


def _own(feature: Feature, table: SeriesTable) -> list[np.ndarray]:
    """Each series' level and scale of the input, if it is read in those."""
    names = (f"input{feature.column}_{part}" for part in ("level", "scale"))
    return [table[name][0] for name in names if name in table]


def _is_positive(feature: Feature, values: np.ndarray, table: SeriesTable) -> bool:
    if not (own := _own(feature, table)):
        return False
    level, scale = (part[table.series_between(0, len(values))] for part in own)
    return bool(np.mean((values * feature.scale + feature.mean) * scale + level > 1e-6 * scale) > 0.99)


def _units(feature: Feature, table: SeriesTable, relative: bool) -> np.ndarray:
    """By series: how many of a lift's units a step of 1 in the channel is."""
    level, scale = _own(feature, table) or np.ones((2, table.count))
    return np.asarray(feature.scale * scale / np.where(relative & (level > 0), level, 1.0))


def _statics(features: Sequence[Feature], inputs: np.ndarray, table: SeriesTable) -> np.ndarray:
    """[series, 1 + static channel], from each series' last row."""
    last = np.r_[table.offsets[1:], inputs.shape[1]] - 1
    return np.c_[np.ones(table.count), inputs[[feature.static for feature in features]][:, last].T]


def _evidence(inputs: np.ndarray, values: np.ndarray, table: SeriesTable) -> tuple[np.ndarray, np.ndarray]:
    """By series, XᵀX and Xᵀy over the errors' variance, for the changes over a season of the target's logarithm."""
    lag, series = min(table.seasons, default=1), table.series_of(np.arange(len(values)))
    both = np.vstack([inputs, np.log(np.where(values > 0, values, np.nan))])
    changes = both[:, lag:] - both[:, :-lag]
    kept = (series[lag:] == series[:-lag]) & ~np.isnan(changes[-1])
    changes, series = changes[:, kept], series[lag:][kept]
    sums = np.array([[np.bincount(series, one * other, table.count) for one in changes] for other in changes]).T
    products, slopes = sums[:, :-1, :-1], sums[:, :-1, -1]
    fitted = np.linalg.solve(products + 1e-6 * np.eye(len(inputs)), slopes[..., None])[..., 0]
    squares = sums[:, -1, -1] - (fitted * slopes).sum(axis=1) + PRIOR_ROWS * PRIOR_ERROR**2
    # Each row is in two changes, and so counts half in each.
    variance = 2 * squares / (np.bincount(series, minlength=table.count) - len(inputs)).clip(PRIOR_ROWS)
    return products / variance[:, None, None], slopes / variance[:, None]


def _pooled(lifts: np.ndarray, noise: np.ndarray, statics: np.ndarray) -> tuple[tuple[float, ...], float, float] | None:
    """The last three fields of a Lift, by a regression with random effects; None if the fellows show no clear lift."""
    if len(lifts) < FEWEST_FELLOWS:
        return None
    shares = 1 / (noise + np.median(noise) + np.median(np.abs(lifts - np.median(lifts))) ** 2)
    shares /= shares.sum()
    mean = shares @ lifts
    if not mean**2 > SIGNIFICANCE**2 * shares**2 @ (lifts - mean) ** 2:
        return None
    # As if half a series more showed no difference by any static input.
    products = (statics.T * shares) @ statics + np.eye(statics.shape[1]) / (2 * len(lifts))
    weights = np.linalg.solve(products, statics.T @ (shares * (lifts - mean)))
    within, overall = (
        float(max(shares @ ((lifts - mean - expected) ** 2 - noise), (LEAST_SPREAD * mean) ** 2))
        for expected in (statics @ weights, 0.0)
    )
    weights[0] += mean
    return tuple(weights.tolist()), within, overall
