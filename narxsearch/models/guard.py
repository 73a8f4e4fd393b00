"""The guard against divergence: where a network's forecast leaves all reason, the last value takes its place."""

from collections.abc import Sequence

import numpy as np

from narxsearch.series.features import Feature
from narxsearch.series.series_table import SeriesTable

# A forecast has diverged this many times the series' range from its last value.
FAR = 10.0
# A range that no forecast leaves, and that single precision can still hold.
NEVER = 1e36


def guarding(table: SeriesTable, features: Sequence[Feature]) -> SeriesTable:
    """Return the table that a model is guarded by.

    The jump back to the last value could go against an input's sign, so with signs only a constant series is guarded.
    """
    if "reach" not in table or not any(feature.signs for feature in features):
        return table
    return table.joined({"reach": np.where(table["reach"] > 0, NEVER, 0.0)})


def last_values(targets: np.ndarray, first: np.ndarray, origin: np.ndarray, table: SeriesTable) -> np.ndarray:
    """Return [target, origin, 1]: the last value measured from `first` up to each origin, or else the level."""
    last = np.where(origin > first, targets[:, origin - 1], np.nan)
    for target in np.flatnonzero(np.isnan(last).any(axis=1)):
        measured = np.r_[-1, np.flatnonzero(~np.isnan(targets[target]))]
        rows = measured[np.searchsorted(measured, origin) - 1]
        last[target] = np.where(rows >= first, targets[target, rows], table["level"][target, table.series_of(first)])
    return last[:, :, None]


def diverged(
    predicted: np.ndarray, last: np.ndarray, first: np.ndarray, reached: np.ndarray, table: SeriesTable
) -> np.ndarray:
    """Return a mask of the predictions [target, origin, step] that are too far from the `last` values."""
    series = table.series_of(first)[:, None]
    with np.errstate(all="ignore"):
        limit = FAR * (table["reach"][:, series] + np.abs(last - table["level"][:, series]))
        far = ~(np.abs(predicted - last) <= limit) & reached
    # Version 2 replaced the whole forecast, which a step of exported code cannot do.
    return np.asarray(far | far.any(axis=2, keepdims=True) if table.version < 3 else far)
