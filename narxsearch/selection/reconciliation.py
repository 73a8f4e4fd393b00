"""Forecasts of series, moved towards the model's forecasts of their totals.

This is MinT with a diagonal covariance (Wickramasuriya, Athanasopoulos and Hyndman, 2019). Each series' own scale
stands for the size of its errors, so nothing is stored for a total, and a new series needs no past errors.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

from narxsearch.evaluation.problem import Problem
from narxsearch.models.ensemble import Ensemble, Origins
from narxsearch.models.model import FittedModel
from narxsearch.search.context import SearchContext
from narxsearch.selection.series_fits import with_own_fits
from narxsearch.series.recordings import Recordings
from narxsearch.series.series_table import Group, SeriesTable
from narxsearch.series.totals import owners_of, summed
from narxsearch.tasks.folds import Fold


class Parts(NamedTuple):
    """The series of a table, with their first rows' places on the common clock."""

    ids: pd.DataFrame
    data: Recordings
    starts: np.ndarray
    table: SeriesTable


class Reconciler:
    """The totals' own forecasts from the origins of their parts. The model serves each total as it would a series."""

    def __init__(self, model: FittedModel, parts: Parts, origins: Origins) -> None:
        assert model.per_series
        self._model, self._origins, self._table = model, origins, parts.table.over(parts.data)
        table = self._table
        used, series = np.unique_inverse(table.series_of(origins.first))
        owners = owners_of(parts.ids.iloc[used], model.per_series.totals)
        sizes = np.abs(table["level"][0, used]) + table["none_scale"][0, used]
        sums = summed(parts.data.take(used), parts.starts[used], owners, model.roles.inputs, sizes)

        # One forecast for each total and origin. `sums` is 1 where a part's forecast belongs to it.
        times, offsets = origins.origin + (parts.starts - table.offsets)[used][series], sums.data.offsets
        at, places = np.unique_inverse(((offsets[:-1] - sums.starts)[owners[:, series]] + times).ravel())
        self.sums = sparse.csr_array((np.ones(len(places)), (places, np.tile(np.arange(len(times)), len(owners)))))
        total, steps = np.searchsorted(offsets, at, side="right") - 1, np.full(len(at), origins.steps)
        np.minimum.at(steps, places, np.tile(origins.stop - origins.origin, len(owners)))
        self.groupings = np.searchsorted(owners.max(axis=1), total)

        stops = sums.data.lengths
        np.minimum.at(stops, total, at - offsets[total])
        own = model.table.of_other(sums.data.take(np.arange(len(stops)), stops - model.per_series.rows, stops))
        own, ahead = with_own_fits(model, own, sums.data, stops), Origins(offsets[total], at, at + steps)
        self.forecasts = np.full((len(sums.data.targets), len(at), origins.steps), np.nan)
        # A total says nothing of parts that are fewer than those of its history.
        known = ahead.rows()[1] & ((self.sums.sum(axis=1) >= sums.parts[at - 1]) & (at > ahead.first))[:, None]
        self.forecasts[:, :, : ahead.steps] = np.where(known, model.predict(sums.data, ahead, own), np.nan)
        if (closed := model.with_closed_rows(table, parts.data).closed) is not None:
            # With some of its parts closed, a total's mean inputs could close all of it, or none.
            self.forecasts[np.array([self.sums @ each[origins.rows()[0]] > 0 for each in closed])] = np.nan
        self.scales, self.part_scales = own["none_scale"][:, total], table["none_scale"][:, used[series]]
        self._free = table["group"][:, used[series]] != Group.CONSTANT

    def reconciled(self, predicted: np.ndarray) -> np.ndarray:
        """Return the parts' predictions [target, origin, step]. A prediction of exactly 0 stays."""
        moved = predicted.copy()
        for target, values in enumerate(moved):
            gaps = np.nan_to_num(self.forecasts[target] - self.sums @ values, posinf=0.0, neginf=0.0)
            unit = self.scales[target].max()  # or the squares could overflow
            shares = (self.sums * ((self.part_scales[target] / unit) ** 2 * self._free[target])).T
            covariance = self.sums @ shares + sparse.diags_array((self.scales[target] / unit) ** 2 + 1e-300)
            values += (shares @ splu(covariance.tocsc()).solve(gaps)) * (values != 0)
        return self._model.bounded(moved, self._origins, self._table)

    def error(self, predicted: np.ndarray, actual: np.ndarray) -> float:
        """Return the mean scaled absolute error, in which the parts and each grouping's totals count alike."""
        misses = np.nan_to_num(predicted - actual)
        of_totals = np.abs([self.sums @ each for each in misses]) / self.scales[:, :, None]
        means = np.bincount(self.groupings, of_totals.mean(axis=(0, 2))) / np.bincount(self.groupings)
        return float(np.r_[(np.abs(misses) / self.part_scales[:, :, None]).mean(), means].mean())


def reconcile_if_better(model: FittedModel, parts: Parts, fits: Sequence[Ensemble], folds: Sequence[Fold]) -> None:
    """Have the model reconcile if that lowers the error on the folds' validation rows, each by that fold's fit."""
    assert model.per_series
    if any(any(feature.signs) for feature in model.features):  # One part's input would move the others either way.
        return
    gain = 0.0
    for ensemble, (_, origins) in zip(fits, folds, strict=False):
        fit, (rows, reached) = replace(model, ensemble=ensemble), origins.rows()
        reconciler, predicted = Reconciler(fit, parts, origins), fit.predict(parts.data, origins, parts.table)
        actual = np.where(reached, parts.data.targets[:, rows], np.nan)
        gain += reconciler.error(predicted, actual) - reconciler.error(reconciler.reconciled(predicted), actual)
    model.per_series = model.per_series._replace(reconciled=gain > 0)


def validated_parts(context: SearchContext, problem: Problem) -> Parts:
    """Return the series of a search's problem: its sample, up to the test rows."""
    index, splitter, split = context.dataset.index, context.splitter, context.splitter.splits["validation"]
    assert index
    rows = splitter.rows(context.recordings, splitter.sample, split.trained, split.stop)
    ends = split.stop + (-splitter.lengths if index.positions is None else index.positions)
    return Parts(index.ids.iloc[splitter.sample], rows, ends[splitter.sample] - rows.lengths, problem.table)
