"""The rows of a model's totals in a table: sums of the series' rows, with quantiles from the summed paths."""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from narxsearch.models.model import FittedModel
from narxsearch.prediction import paths
from narxsearch.prediction.input_checks import checked_levels, checked_quantiles
from narxsearch.prediction.tables import Levels, Predictions, table_of
from narxsearch.series.totals import SUMMED, owners_of

# The paths hold about so many values in all, within these limits on their number, and so many at a time.
DRAWN_VALUES, FEWEST_PATHS, MOST_PATHS, BATCH_VALUES = 20_000_000, 200, 2000, 10_000_000


class TotalRows(NamedTuple):
    """`sums` [total's row, series' row] is 1 for each of a row's parts. The other fields are by total's row."""

    sums: sparse.csr_array
    grouping: np.ndarray
    labels: pd.DataFrame  # its first part's row, with * for the ids that are summed

    @staticmethod
    def of(model: FittedModel, frame: pd.DataFrame, apart: Sequence[str] = ()) -> "TotalRows":
        """Rows are summed if they agree in a grouping's ids, in their time, and in the columns `apart`."""
        assert model.per_series
        keys, groupings = list(model.per_series.ids), model.per_series.totals
        ids = frame.iloc[:, : len(keys)].set_axis(keys, axis=1)
        times = frame.groupby([*apart, frame.columns[len(keys)]]).ngroup().to_numpy()
        pairs = owners_of(ids, groupings) * len(frame) + times
        _, first, places = np.unique(pairs.ravel(), return_index=True, return_inverse=True)
        sums = sparse.csr_array((np.ones(len(places)), (places, np.tile(np.arange(len(frame)), len(groupings)))))
        grouping, first = np.divmod(first, len(frame))
        labels = frame.iloc[first].reset_index(drop=True)
        for key, name in zip(keys, frame, strict=False):
            if (lost := np.array([key not in kept for kept in groupings])).any():
                labels[name] = np.where(lost[grouping], SUMMED, labels[name].astype(object).map(str))
        return TotalRows(sums, grouping, labels)

    def appended(self, frame: pd.DataFrame, values: np.ndarray, names: Sequence[str]) -> pd.DataFrame:
        """Return the series' rows and then the totals', which have these `values` [row, name]."""
        parts, totals = frame.copy(), self.labels.copy()
        totals[list(names)] = values
        for name in frame.attrs["ids"]:
            if (totals[name] == SUMMED).any():  # A column has one type.
                parts[name] = parts[name].astype(object).map(str)
        whole = pd.concat([parts, totals], ignore_index=True)
        whole.attrs = frame.attrs
        return whole


def with_sums(model: FittedModel, frame: pd.DataFrame, apart: Sequence[str] = ()) -> pd.DataFrame:
    """Return the table with the model's totals, in which every column after the time is summed but those `apart`."""
    if not model.has_totals or frame.empty:
        return frame
    totals, names = TotalRows.of(model, frame, apart), _value_names(frame, apart)
    return totals.appended(frame, totals.sums @ frame[names].to_numpy(), names)


def _value_names(frame: pd.DataFrame, apart: Sequence[str]) -> list[str]:
    return [name for name in frame.columns[len(frame.attrs["ids"]) + 1 :] if name not in apart]


def origin_and_step(model: FittedModel, backtest: pd.DataFrame) -> list[str]:
    """Return the names of these two columns, which give way to the user's own."""
    return list(backtest.columns[-len(model.roles.targets) - 2 :][:2])


def table_with_totals(
    model: FittedModel, found: Predictions, level: Levels = (), quantiles: Levels = (), compare: bool = False
) -> pd.DataFrame:
    """Return what `table_of` does, with the model's totals."""
    frame = table_of(model, found, level, quantiles, compare)
    if not model.has_totals or frame.empty:
        return frame
    apart, targets = origin_and_step(model, frame) if compare else [], len(model.roles.targets)
    totals, names = TotalRows.of(model, frame, apart), _value_names(frame, apart)
    values, levels = totals.sums @ frame[names].to_numpy(), checked_levels(level)
    ends = [0.5 + side * percent / 200 for percent, side in product(levels, (-1, 1))]
    if shares := [*ends, *checked_quantiles(quantiles)]:
        for target, drawn in enumerate(_summed_paths(model, found, totals.sums)):
            own, centre = np.quantile(drawn, shares, axis=1).T, values[:, [target]]
            # As in a series' own rows, an interval holds the prediction.
            for side, outer in enumerate((np.minimum, np.maximum)):
                own[:, side : len(ends) : 2] = outer(own[:, side : len(ends) : 2], centre)
            values[:, targets + target * len(shares) :][:, : len(shares)] = own
    return totals.appended(frame, values, names)


def _summed_paths(model: FittedModel, found: Predictions, sums: sparse.csr_array) -> np.ndarray:
    """[target, total's row, path]."""
    count = int(np.clip(DRAWN_VALUES // found.predicted.size, FEWEST_PATHS, MOST_PATHS))
    batch, summed = max(1, BATCH_VALUES // found.predicted.size), []
    for start in range(0, count, batch):
        drawn = paths.drawn_paths(model, found, min(batch, count - start), start)[:, :, found.shown]
        summed.append([sums @ values.T for values in drawn.swapaxes(0, 1)])
    return np.concatenate(summed, axis=2)


def sample_with_totals(model: FittedModel, data: Any, count: int, seed: int, horizon: int | None) -> pd.DataFrame:
    """Return the paths, each with the model's totals after its series."""
    frame = paths.sample(model, data, count, seed, horizon)
    path = frame.columns[-1]
    return with_sums(model, frame, [path]).sort_values(path, kind="stable", ignore_index=True)
