"""Each series' own level and scale, in which a pooled network reads and predicts it."""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np
import pandas as pd

from narxsearch.series.many import ManySeries, batches
from narxsearch.series.transforms import Transform

# Where a series does not allow a transform, it takes the nearest one before it.
KINDS = ("none", "sqrt", "log")
FEWEST_VALUES = 6
# A series with up to this share of zeros is still logged, with its zeros at this share of its level.
MOST_LOGGED_ZEROS, LOGGED_ZERO = 0.05, 0.02
# The scale of a series that shows too few changes, as a share of its level.
USUAL_CHANGE = 0.1
BATCH_CELLS, DIGITS = 1_000_000, 8


class Group(IntEnum):
    """What kind of history a series has. Each group has its own votes."""

    REGULAR = 0
    MOSTLY_ZERO = 1
    SHORT = 2
    CONSTANT = 3
    EMPTY = 4
    NEW = 5  # first seen when it is forecast


def series_scales(data: ManySeries, stops: np.ndarray, rows: int, season: int, columns: Sequence[int]) -> pd.DataFrame:
    """Describe each series by the `rows` rows before its step in `stops`. docs/model-file.md lists the columns.

    The input `columns` get a level and a scale for each series too. A series without a value has no level.
    """
    parts = [
        _described(data.take(series, stops[series] - rows, stops[series]), season, columns).set_axis(series)
        for series in batches(np.minimum(stops, rows), BATCH_CELLS)
    ]
    return pd.concat(parts).sort_index()


def _described(data: ManySeries, season: int, columns: Sequence[int]) -> pd.DataFrame:
    series, values, count = data.series_of_rows(), data.target, len(data)
    known = ~np.isnan(values)

    def means(numbers: np.ndarray, owners: np.ndarray) -> np.ndarray:
        """NaN for a series that has none."""
        seen = ~np.isnan(numbers)
        with np.errstate(invalid="ignore"):
            return np.bincount(owners[seen], numbers[seen], count) / np.bincount(owners[seen], minlength=count)

    def change(numbers: np.ndarray, owners: np.ndarray, lag: int) -> np.ndarray:
        sizes = np.where(owners[lag:] == owners[:-lag], np.abs(numbers[lag:] - numbers[:-lag]), np.nan)
        return means(sizes, owners[lag:])

    low, high = np.full(count, np.inf), np.full(count, -np.inf)
    np.minimum.at(low, series[known], values[known])
    np.maximum.at(high, series[known], values[known])
    measured, level = np.bincount(series[known], minlength=count), means(values, series)
    zeros = np.bincount(series, values == 0, count) / np.maximum(measured, 1)
    table = {
        "group": np.select(
            [measured == 0, (measured > 1) & (low == high), measured < FEWEST_VALUES, zeros > 0.5],
            [Group.EMPTY, Group.CONSTANT, Group.SHORT, Group.MOSTLY_ZERO],
            Group.REGULAR,
        ),
        "transform": np.select([(low < 0) | (measured == 0), zeros > MOST_LOGGED_ZEROS], [0, 1], 2),
        "level": level,
        "spread": np.maximum(high - low, 0.0),
        "floor": np.nan_to_num(np.where(low > 0, np.minimum(low, level) / 10, LOGGED_ZERO * np.abs(level))),
    }
    for kind in KINDS:
        scaling = Scaling(pd.DataFrame(table | {f"{each}_scale": 1.0 for each in KINDS}), kind)
        warped = scaling.apply(values, series)
        by_row = change(warped[known], series[known], 1)
        by_season = change(warped, series, season)
        usual = np.abs(scaling.apply(level * (1 + USUAL_CHANGE), np.arange(count)))
        # Near the noise: a steady season makes the changes over a cycle small, and a trend those over a row.
        scale = np.where(measured > 2, np.maximum(np.fmin(by_row, by_season), by_row / 100), usual)
        table[f"{kind}_scale"] = np.where(scale > 0, scale, np.where(usual > 0, usual, 1.0))
        if kind == "none":
            table["naive_error"] = np.nan_to_num(np.where(by_season > 0, by_season, by_row))
    for column in columns:
        mean = np.nan_to_num(means(data.inputs[column], series))
        deviation = np.sqrt(means((data.inputs[column] - mean[series]) ** 2, series))
        steady = ~(deviation > 1e-9 * np.abs(mean))
        table[f"input{column}_level"] = mean
        table[f"input{column}_scale"] = np.where(steady, np.where(mean == 0, 1.0, np.abs(mean)), deviation)
    return pd.DataFrame({name: _rounded(np.asarray(values)) for name, values in table.items()})


def _rounded(values: np.ndarray) -> np.ndarray:
    """To DIGITS significant digits, which halves a model's file."""
    if values.dtype.kind != "f":
        return values
    with np.errstate(all="ignore"):
        factors = 10.0 ** np.clip(np.nan_to_num(DIGITS - np.ceil(np.log10(np.abs(values)))), 0, 200)
    return np.rint(values * factors) / factors


class Scaling:
    """One kind of `Transform` for each series of a table from `series_scales`."""

    def __init__(self, table: pd.DataFrame, kind: str) -> None:
        self.codes = np.minimum(table["transform"].to_numpy(dtype=int), KINDS.index(kind))
        self.floors = np.where(self.codes == 2, table["floor"].to_numpy(), 0.0)
        self.scales = np.choose(self.codes, [table[f"{each}_scale"].to_numpy() for each in KINDS])
        self._levels = table["level"].to_numpy()
        self.means = self._warped(self._levels, np.arange(len(table)))

    @property
    def kinds(self) -> np.ndarray:
        return np.array(KINDS)[self.codes]

    def of(self, series: int) -> Transform:
        numbers = (float(column[series]) for column in (self.means, self.scales, self.floors))
        return Transform(KINDS[self.codes[series]], *numbers)

    def _warped(self, values: np.ndarray, series: np.ndarray) -> np.ndarray:
        if not self.codes.any():
            return values
        codes, floored = self.codes[series], np.maximum(values, self.floors[series])
        warped = np.sqrt(floored, out=np.array(values, dtype=float), where=codes == 1)
        return np.log(floored, out=warped, where=codes == 2)

    def apply(self, values: np.ndarray, series: np.ndarray) -> np.ndarray:
        """`series` says whose each value is, and is broadcast against them."""
        return (self._warped(values, series) - self.means[series]) / self.scales[series]

    def invert(self, scaled: np.ndarray, series: np.ndarray) -> np.ndarray:
        codes = self.codes[series]
        with np.errstate(over="ignore", invalid="ignore"):
            warped = scaled * self.scales[series] + self.means[series]
            np.square(np.maximum(warped, 0.0), out=warped, where=codes == 1)
            return np.exp(warped, out=warped, where=codes == 2)

    @property
    def slopes(self) -> np.ndarray:
        """By series: how far the target moves, at its level, for a scaled step of 1."""
        return self.scales * np.choose(self.codes, [1.0, 2 * self.means, self._levels])


def own_columns(table: pd.DataFrame, inputs: int) -> list[int]:
    """Return the input columns that are read in each series' own level and scale."""
    return [column for column in range(inputs) if f"input{column}_level" in table]


def with_own_inputs(data: ManySeries, table: pd.DataFrame) -> ManySeries:
    """Return the series with those inputs less each series' level and over its scale."""
    inputs = data.inputs.copy()
    for column in own_columns(table, len(inputs)):
        level, scale = (
            np.repeat(table[f"input{column}_{part}"].to_numpy(), data.lengths) for part in ("level", "scale")
        )
        inputs[column] = (inputs[column] - level) / scale
    return ManySeries(inputs, data.target, data.seconds, data.offsets)
