"""What is known of each series apart from the networks: its kind of history, range, level and scale."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum

import numpy as np

from narxsearch.series.outliers import FEWEST_FOR_OUTLIERS
from narxsearch.series.recordings import Recordings, batches
from narxsearch.series.transforms import ALL_KINDS, KINDS, Transform, allowed_kind, log_floor, warped

FEWEST_VALUES = 6
# The scale of a series that shows too few changes, as a share of its level.
USUAL_CHANGE = 0.1
BATCH_CELLS, DIGITS = 1_000_000, 8
Columns = dict[str, np.ndarray]


class Group(IntEnum):
    """What kind of history a series has. Each group has its own weights in an ensemble."""

    REGULAR = 0
    MOSTLY_ZERO = 1
    SHORT = 2
    CONSTANT = 3
    EMPTY = 4
    NEW = 5  # first seen when it is forecast


@dataclass(frozen=True, eq=False)
class SeriesTable:
    """Columns [target, series], which docs/model-file.md lists. One series is a table of one."""

    columns: Columns = field(default_factory=dict)
    seasons: tuple[int, ...] = ()
    keeps_sign: bool = False  # whether a series without a negative value is bounded at 0
    version: int = 3  # of the model file whose rules it keeps
    # The first row of each series in the rows at hand. All the recordings of a single series are that series.
    offsets: np.ndarray = field(default_factory=lambda: np.zeros(1, dtype=int))
    closed: np.ndarray | None = None  # [target, row]: where a target is sure to be 0, in the rows that a user gave

    def __getitem__(self, name: str) -> np.ndarray:
        return self.columns[name]

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    @property
    def count(self) -> int:
        return next((column.shape[1] for column in self.columns.values()), 1)

    @property
    def own_scale(self) -> bool:
        """Whether networks read each series in its own level and scale, as pooled forecasters do."""
        return "none_scale" in self

    def take(self, series: np.ndarray) -> "SeriesTable":
        return replace(self, columns={name: column[:, series] for name, column in self.columns.items()})

    def joined(self, columns: Mapping[str, np.ndarray]) -> "SeriesTable":
        return replace(self, columns={**self.columns, **columns})

    def of_other(self, data: Recordings) -> "SeriesTable":
        """Return a table with the same columns that describes these series."""
        found = describe_series(data, min(self.seasons, default=1), self.own_scale, self.own_inputs(len(data.inputs)))
        return replace(self, columns={name: found[name] for name in found if name in self}).filled()

    def filled(self) -> "SeriesTable":
        """Return the table with the median level for each series that has no value."""
        if "level" not in self or not (empty := np.isnan(self["level"])).any():
            return self
        usual = np.ma.median(np.ma.masked_invalid(self["level"]), axis=1, keepdims=True).filled(0.0)
        return self.joined({"level": np.where(empty, usual, self["level"])})

    def over(self, data: Recordings) -> "SeriesTable":
        """Return the table for rows that hold its series in order."""
        return replace(self, offsets=data.offsets[: self.count], closed=None)

    def series_of(self, rows: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.offsets, rows, side="right") - 1

    def series_between(self, start: int, stop: int) -> np.ndarray:
        """Return the series of each of these rows, or a single 0 to broadcast if there is no other series."""
        if len(self.offsets) == 1:
            return self.offsets
        return np.repeat(np.arange(len(self.offsets)), np.diff(np.clip(np.r_[self.offsets, stop], start, stop)))

    def own_inputs(self, inputs: int) -> list[int]:
        """Return the input columns that are read in each series' own level and scale."""
        return [column for column in range(inputs) if f"input{column}_level" in self]

    def with_own_inputs(self, data: Recordings) -> Recordings:
        """Return the rows with those inputs less each series' level and over its scale."""
        if not (own := self.own_inputs(len(data.inputs))):
            return data
        inputs, series = data.inputs.copy(), data.series_of_rows()
        for column in own:
            inputs[column] -= self[f"input{column}_level"][0, series]
            inputs[column] /= self[f"input{column}_scale"][0, series]
        return replace(data, inputs=inputs)


class Scaling:
    """Transforms applied to many series, after each one's own level and scale if the table has those."""

    def __init__(self, transforms: Sequence[Transform], table: SeriesTable) -> None:
        numbers = np.array([(ALL_KINDS.index(kind), *rest) for kind, *rest in transforms]).T[:, :, None]
        codes, self.means, self.scales, self.floors = np.repeat(numbers, table.count, axis=2)
        self.codes = codes.astype(int)
        if table.own_scale:  # A series that does not allow the transform takes the nearest that it does.
            self.codes = np.minimum(table["transform"].astype(int), self.codes)
            self.floors = np.where(self.codes == 2, table["floor"], 0.0)
            own = np.choose(self.codes, [table[f"{kind}_scale"] for kind in KINDS])
            self.means = warped(table["level"], self.codes, self.floors) + own * self.means
            self.scales = own * self.scales

    def of(self, series: int) -> tuple[Transform, ...]:
        """Return one series' transforms, on raw values."""
        parts = (part[:, series].tolist() for part in (self.codes, self.means, self.scales, self.floors))
        return tuple(Transform(ALL_KINDS[code], *numbers) for code, *numbers in zip(*parts, strict=True))

    def apply(self, values: np.ndarray, series: np.ndarray) -> np.ndarray:
        """Scale values [target, ...]. `series` says whose each is, and is broadcast against one target's."""
        if self.codes.any():
            values = warped(values, self.codes[:, series], self.floors[:, series])
        scaled = np.asarray((values - self.means[:, series]) / self.scales[:, series])
        return np.asarray(np.arcsinh(scaled, out=scaled, where=self.codes[:, series] == 3))

    def invert(self, scaled: np.ndarray, series: np.ndarray) -> np.ndarray:
        codes = self.codes[:, series]
        with np.errstate(over="ignore", invalid="ignore"):
            scaled = np.where(codes == 3, np.sinh(scaled), scaled) if (self.codes == 3).any() else scaled
            values = scaled * self.scales[:, series] + self.means[:, series]
            np.square(np.maximum(values, 0.0), out=values, where=codes == 1)
            return np.asarray(np.exp(values, out=values, where=codes == 2))

    def slopes(self, values: np.ndarray, series: np.ndarray) -> np.ndarray:
        """Return how far a target moves, at these values, for a scaled step of 1."""
        sizes, scales = np.maximum(np.abs(values), self.floors[:, series]), self.scales[:, series]
        cosh = np.hypot(1.0, (values - self.means[:, series]) / scales)
        return np.asarray(scales * np.choose(self.codes[:, series], [1.0, 2 * sizes**0.5, sizes, cosh]))


def describe_series(data: Recordings, season: int, own_scale: bool, own_inputs: Sequence[int] = ()) -> Columns:
    """Return the columns that describe each recording. One without a value has no level."""
    columns: Columns = {}
    for series in batches(data.lengths, BATCH_CELLS):
        part = data if len(series) == len(data.spans) else data.take(series)
        owners = part.series_of_rows()
        targets = [_described(values, owners, len(series), season, own_scale) for values in part.targets]
        found = {name: np.array([target[name] for target in targets]) for name in targets[0]}
        for column in own_inputs:
            mean = np.nan_to_num(_means(part.inputs[column], owners, len(series)))
            deviation = np.sqrt(_means((part.inputs[column] - mean[owners]) ** 2, owners, len(series)))
            scale = np.where(deviation > 1e-9 * np.abs(mean), deviation, np.where(mean == 0, 1.0, np.abs(mean)))
            found |= {f"input{column}_level": mean[None], f"input{column}_scale": scale[None]}
        for column, values in enumerate(part.inputs if own_scale else ()):
            changed = (np.abs(np.diff(values)) > 0) & (np.diff(owners) == 0)
            found[f"input{column}_changes"] = np.bincount(owners[1:][changed], minlength=len(series))[None]
        for name, values in found.items():
            whole = columns.setdefault(name, np.empty((len(values), len(data.spans)), values.dtype))
            whole[:, series] = _rounded(values) if own_scale else values
    return columns


def _means(values: np.ndarray, owners: np.ndarray, count: int) -> np.ndarray:
    """By series; NaN for one that has no value."""
    seen = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return np.bincount(owners[seen], values[seen], count) / np.bincount(owners[seen], minlength=count)


def _described(values: np.ndarray, series: np.ndarray, count: int, season: int, own_scale: bool) -> Columns:
    def change(numbers: np.ndarray, owners: np.ndarray, lag: int) -> np.ndarray:
        sizes = np.where(owners[lag:] == owners[:-lag], np.abs(numbers[lag:] - numbers[:-lag]), np.nan)
        return _means(sizes, owners[lag:], count)

    known = ~np.isnan(values)
    low, high = np.full(count, np.inf), np.full(count, -np.inf)
    np.minimum.at(low, series[known], values[known])
    np.maximum.at(high, series[known], values[known])
    measured, level = np.bincount(series[known], minlength=count), _means(values, series, count)
    zeros = np.bincount(series, values == 0, count) / np.maximum(measured, 1)
    table = {
        "group": np.select(
            [measured == 0, (measured > 1) & (low == high), measured < FEWEST_VALUES, zeros > 0.5],
            [Group.EMPTY, Group.CONSTANT, Group.SHORT, Group.MOSTLY_ZERO],
            Group.REGULAR,
        ),
        "transform": allowed_kind(low, zeros) * (measured > 0),
        "level": level,
        "reach": np.maximum(high - low, 0.0),
        # An empty range marks no value as an outlier.
        **{name: np.where(measured >= FEWEST_FOR_OUTLIERS, end, 0.0) for name, end in (("low", low), ("high", high))},
    }
    floors = np.nan_to_num(log_floor(low, level))
    for code, kind in enumerate(KINDS if own_scale else KINDS[:1]):
        codes = np.minimum(table["transform"], code)
        lifted = floors * (codes == 2)
        shaped = warped(values, codes[series], lifted[series])
        by_row, by_season = change(shaped[known], series[known], 1), change(shaped, series, season)
        table.setdefault("naive_error", np.nan_to_num(np.where(by_season > 0, by_season, by_row)))
        if own_scale:
            usual = np.abs(warped(level * (1 + USUAL_CHANGE), codes, lifted) - warped(level, codes, lifted))
            # Near the noise: a steady season makes the changes over a cycle small, and a trend those over a row.
            scale = np.where(measured > 2, np.maximum(np.fmin(by_row, by_season), by_row / 100), usual)
            table |= {"floor": floors, f"{kind}_scale": np.where(scale > 0, scale, np.where(usual > 0, usual, 1.0))}
    return table


def _rounded(values: np.ndarray) -> np.ndarray:
    """To DIGITS significant digits, which halves a model's file."""
    if values.dtype.kind != "f":
        return values
    with np.errstate(all="ignore"):
        factors = 10.0 ** np.clip(np.nan_to_num(DIGITS - np.ceil(np.log10(np.abs(values)))), 0, 200)
    return np.asarray(np.rint(values * factors) / factors)
