"""Sums of series by some of their ids."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from narxsearch.errors import InputError
from narxsearch.reading.names import listed, matches, shown, split_names
from narxsearch.reading.panel import counting
from narxsearch.reading.panel_aligning import offsets_of
from narxsearch.series.recordings import Input, Recordings, filled_from_past, spans_of

ALL, SUMMED = "all", "*"
# Each entry holds the ids that one kind of total keeps apart. With none, it is the sum of all series.
Groupings = tuple[tuple[str, ...], ...]


def groupings_of(given: Sequence[str], ids: pd.DataFrame) -> Groupings:
    """Read entries such as "state", "state,area" and "all"."""
    keys, found = list(ids), []
    for entry in given:
        names = [] if entry.strip().lower() == ALL else split_names(entry, keys) or [entry]
        for name in names:
            if len(matches(name, keys)) != 1:
                raise InputError(
                    f"--totals takes some of the ids ({listed(keys)}), or {ALL} on its own; not {shown(name)}."
                )
        found.append(tuple(key for key in keys if any(key in matches(name, keys) for name in names)))
        if len(found[-1]) == len(keys):
            raise InputError(f"--totals {shown(entry)} keeps every id apart, so it sums nothing. Name fewer, or {ALL}.")
    return tuple(dict.fromkeys(found))


def check_summable(ids: pd.DataFrame, aligned: bool) -> None:
    """Refuse series whose rows are not `aligned` in time, and ids that would pass for a total's."""
    if not aligned:
        raise InputError("Totals need series that share a clock, or else are equally long. Name the clock with --time.")
    for key, column in ids.items():
        if (column == SUMMED).any():
            raise InputError(f"The id {SUMMED!r} marks a total, and {shown(str(key))} holds it. Remove or rename it.")


def owners_of(ids: pd.DataFrame, groupings: Groupings) -> np.ndarray:
    """Return [grouping, series]: the total that each series is a part of, numbered on through all groupings."""
    owners, count = np.zeros((len(groupings), len(ids)), dtype=int), 0
    for row, keys in zip(owners, groupings, strict=True):
        row[:] = count + (ids.groupby(list(keys), sort=False).ngroup().to_numpy() if keys else 0)
        count = row.max() + 1
    return owners


class Sums(NamedTuple):
    """Totals as series of their own. `starts` are their first rows' places on the common clock."""

    data: Recordings
    starts: np.ndarray
    parts: np.ndarray  # by row: how many series have begun and not ended


def summed(
    data: Recordings, starts: np.ndarray, owners: np.ndarray, inputs: Sequence[Input], sizes: np.ndarray
) -> Sums:
    """Add up the targets, with each gap at its series' last value.

    An input is the mean of the parts', or their most frequent word, with each part weighted by its entry in `sizes`.
    """
    count, series = owners.max() + 1, data.series_of_rows()
    first, stop = np.full(count, starts.max()), np.zeros(count, dtype=int) + starts.min()
    np.minimum.at(first, owners.ravel(), np.tile(starts, len(owners)))
    np.maximum.at(stop, owners.ravel(), np.tile(starts + data.lengths, len(owners)))
    offsets = offsets_of(stop - first)
    places = ((offsets[:-1] - first)[owners] + starts)[:, series] + counting(data.lengths)

    def total(values: np.ndarray) -> np.ndarray:
        return np.sum([np.bincount(row, np.nan_to_num(values), offsets[-1]) for row in places], axis=0)

    filled, means = filled_from_past(data.targets, data.spans), np.full((len(inputs), offsets[-1]), np.nan)
    targets = [
        np.where(total(~np.isnan(raw)), total(row), np.nan) for raw, row in zip(data.targets, filled, strict=True)
    ]
    for mean, column, values in zip(means, inputs, data.inputs, strict=True):
        weights = np.where(np.isnan(values), 0.0, sizes[series])
        known = (whole := total(weights)) > 0
        if column.levels:
            mean[known] = np.argmax([total(weights * (values == code)) for code in range(len(column.levels))], 0)[known]
        else:
            mean[known] = total(weights * values)[known] / whole[known]
    seconds = None
    if data.seconds is not None:
        seconds = np.zeros(offsets[-1])
        seconds[places] = data.seconds
    rows = Recordings(means, np.array(targets), seconds, spans_of(offsets))
    return Sums(rows, first, total(~np.isnan(filled).all(axis=0)))
