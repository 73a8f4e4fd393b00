"""A model's totals in the user's rows: origins that the parts share, and reconciled forecasts."""

import logging

import numpy as np
import pandas as pd

from narxsearch.models.ensemble import Origins
from narxsearch.models.model import FittedModel
from narxsearch.prediction.reading_rows import Rows
from narxsearch.series.columns import id_texts, some_series
from narxsearch.series.series_table import SeriesTable
from narxsearch.series.totals import check_summable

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
