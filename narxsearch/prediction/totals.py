"""A model's totals in the user's rows: origins that the parts share, reconciled forecasts, and the rows of sums."""

import logging
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from narxsearch.models.ensemble import Origins
from narxsearch.models.model import FittedModel
from narxsearch.prediction.reading_rows import Rows
from narxsearch.series.columns import id_texts, some_series
from narxsearch.series.series_table import SeriesTable
from narxsearch.series.totals import SUMMED, check_summable, owners_of

log = logging.getLogger("narxsearch")


def first_places(rows: Rows) -> np.ndarray:
    """Return the place of each series' first row on the common clock."""
    panel = rows.panel
    check_summable(id_texts(panel), bool(panel.clock) or not np.ptp(panel.lengths))
    return np.asarray(panel.positions[panel.offsets[:-1]])


def latest_origin(rows: Rows, origin: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each series' row after the table's last target, and the series that are forecast from there.

    One that is late is forecast over its gap. One has ended if it is over `steps` rows late and has no row ahead.
    """
    starts = first_places(rows)
    common = (starts + origin)[origin > 0].max() - starts
    kept = (common >= 0) & ((common - origin <= steps) | (rows.data.lengths > common))
    if not kept.all():
        some = some_series(rows.panel.ids, np.flatnonzero(~kept))
        log.warning(f"The forecast and its totals leave out {some} that ended earlier or begin later.")
    if len(late := np.flatnonzero(kept & (origin < common) & (origin > 0))):
        log.warning(f"The latest values of {some_series(rows.panel.ids, late)} are missing, and are read as gaps.")
    return np.where(kept, common, origin), np.flatnonzero(kept)


def common_first(rows: Rows, first: np.ndarray, stride: int) -> np.ndarray:
    """Return each series' first origin among those of the series that ends last. One that begins later joins in."""
    starts = first_places(rows)
    leader = np.lexsort((starts, -starts - rows.data.lengths))[0]
    first = starts[leader] + first[leader] - starts
    return np.where(first > 0, first, (first - 1) % stride + 1)


def reconciled(model: FittedModel, rows: Rows, table: SeriesTable, origins: Origins, values: np.ndarray) -> np.ndarray:
    """Return predictions [target, origin, step], reconciled if the model found that to pay."""
    if not (model.per_series and model.per_series.reconciled):
        return values
    from narxsearch.selection.reconciliation import Parts, Reconciler

    return Reconciler(model, Parts(_ids(model, rows), rows.data, first_places(rows), table), origins).reconciled(values)


def _ids(model: FittedModel, rows: Rows) -> pd.DataFrame:
    """The ids as text, under the model's own names for them."""
    assert model.per_series
    return id_texts(rows.panel).set_axis(model.per_series.ids.columns, axis=1)


class TotalRows(NamedTuple):
    """The rows of totals in a table. `sums` [total's row, listed row] is 1 for each of a row's parts."""

    sums: sparse.csr_array
    grouping: np.ndarray  # by total's row
    first: np.ndarray  # by total's row: the listed row of its first part
    path: np.ndarray  # by listed row: how often its origin has come before

    @staticmethod
    def of(model: FittedModel, rows: Rows, series: np.ndarray, origins: Origins, shown: np.ndarray) -> "TotalRows":
        """`shown` [origin, step] marks the listed rows. An origin that comes again, as in paths, has totals again."""
        assert model.per_series
        owners, (which, step) = owners_of(_ids(model, rows), model.per_series.totals), np.nonzero(shown)
        again = pd.Series(origins.origin).groupby(origins.origin).cumcount().to_numpy()
        times, count = np.unique_inverse(rows.panel.positions[origins.origin])[1], len(owners)
        keys = (np.tile(again[which], count), owners[:, series[which]].ravel(), *np.tile([times[which], step], count))
        keys = np.ravel_multi_index(keys, [key.max(initial=0) + 1 for key in keys])
        _, first, places = np.unique(keys, return_index=True, return_inverse=True)
        listed = np.tile(np.arange(len(which)), count)
        sums = sparse.csr_array((np.ones(len(places)), (places, listed)), shape=(len(first), len(which)))
        return TotalRows(sums, *np.divmod(first, max(len(which), 1)), again[which])

    def appended(self, model: FittedModel, frame: pd.DataFrame, values: dict[str, np.ndarray]) -> pd.DataFrame:
        """Return each path's parts and then its totals, which have these `values` and otherwise their parts' labels."""
        assert model.per_series
        keys, totals = list(model.per_series.ids), frame.iloc[self.first].copy()
        for name, column in values.items():
            totals[name] = column
        for key, name in zip(keys, frame, strict=False):
            if (lost := np.array([key not in kept for kept in model.per_series.totals])).any():
                frame[name] = frame[name].astype(object).map(str)
                totals[name] = np.where(lost[self.grouping], SUMMED, frame[name].to_numpy()[self.first])
        order = np.argsort(np.r_[self.path, self.path[self.first]], kind="stable")
        return pd.concat([frame, totals]).iloc[order].reset_index(drop=True)
