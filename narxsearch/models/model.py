"""A model: networks with all that they need to run on raw data."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from narxsearch.errors import InputError
from narxsearch.limits import MAX_HORIZON, MAX_ROWS
from narxsearch.models.ensemble import Ensemble, Origins
from narxsearch.models.intervals import LEVELS, ErrorQuantiles
from narxsearch.models.online import Learner, settling_rows
from narxsearch.series.clock import Clock
from narxsearch.series.features import CALENDAR_KINDS, Feature, feature_values
from narxsearch.series.options import ReadOptions
from narxsearch.series.reader import read_table
from narxsearch.series.recordings import Recordings, Roles
from narxsearch.series.table import Table

log = logging.getLogger("narxsearch")
Levels = float | Sequence[float]


@dataclass(repr=False, eq=False)
class Model:
    """Made by a search, or by `narxsearch.load`. `data` is a path, a DataFrame or arrays, as for a search."""

    roles: Roles
    features: tuple[Feature, ...]
    ensemble: Ensemble
    horizon: int | None  # None for a model that was made for free runs
    warmup: int
    reading: ReadOptions
    clock: Clock | None
    errors: ErrorQuantiles | None
    about: dict[str, Any]  # where it came from: family, trainer, validation error, an evolved model's genome

    @property
    def weights(self) -> int:
        """How many numbers were trained, biases too."""
        return self.ensemble.size

    @property
    def hidden(self) -> int:
        return self.ensemble.hidden

    @property
    def lags(self) -> dict[str, list[float]]:
        """The delays at which each column is read."""
        columns = [*(self.roles.inputs[f.column].name if f.column >= 0 else None for f in self.features)]
        columns += self.roles.targets
        found: dict[str, set[float]] = {}
        for channel, delays in self.ensemble.lags().items():
            if (name := columns[channel - 1]) is not None:
                found.setdefault(name, set()).update(delay if delay % 1 else int(delay) for delay in delays)
        return {name: sorted(found[name]) for name in self.roles.names if name in found}

    @property
    def calendar(self) -> list[str]:
        """The calendar terms that are read. A model with any needs a clock."""
        read = self.ensemble.lags()
        return [f.name for channel, f in enumerate(self.features, 1) if f.kind in CALENDAR_KINDS and channel in read]

    def __repr__(self) -> str:
        return f"<Model of {', '.join(self.roles.targets)}: {self.weights} weights, {self.hidden} hidden units>"

    def save(self, path: str | Path) -> None:
        from narxsearch.models.file import save

        save(self, Path(path))

    def forecast(self, data: Any, horizon: int | None = None, level: Levels = ()) -> pd.DataFrame:
        """Predict the rows after the last one that has a target. Those rows give the known inputs."""
        table, rows = self._read(data)
        origin = rows.measured_rows()
        if not origin:
            raise InputError(f"{table.name} has no value of {', '.join(self.roles.targets)} to forecast from.")
        if horizon is None and self.horizon is None and origin == table.rows:
            raise InputError(f"This model runs free: add rows to {table.name} that hold the inputs and no target.")
        steps = self._steps(horizon, table.rows - origin)
        if origin + steps > table.rows:
            table = table.extended(origin + steps - table.rows)
            rows = Recordings.of([table], self.roles)
        for column, values in zip(self.roles.inputs, rows.inputs, strict=True):
            absent = origin + np.flatnonzero(np.isnan(values[origin : origin + steps]))
            if len(absent) and not column.past:
                raise InputError(
                    f"The forecast needs {column.name!r} for the {steps} rows after the last target, and {table.name} "
                    f"lacks it in {len(absent)} of them, first at {table.labels(absent[:1])[0]}. "
                    "Add those rows with the target left empty, or shorten --horizon."
                )
        return self._table(table, rows, np.array([origin]), steps, level)

    def simulate(self, data: Any, warmup: int | None = None) -> pd.DataFrame:
        """Read the targets in the first `warmup` rows only, and predict all others in free run."""
        table, rows = self._read(data, need_targets=bool(warmup))
        if warmup is None:
            warmup = rows.measured_rows() if rows.measured_rows() < table.rows else min(self.warmup, table.rows - 1)
        if not 0 <= warmup < table.rows:
            raise InputError(f"--warmup must be from 0 to {table.rows - 1}, as {table.name} has {table.rows} rows.")
        return self._table(table, rows, np.array([warmup]), table.rows - warmup, ())

    def backtest(
        self,
        data: Any,
        start: int,
        stride: int | None = None,
        level: Levels = (),
        horizon: int | None = None,
        online: bool = False,
    ) -> pd.DataFrame:
        """Forecast from row `start` and from every `stride` rows after it (by default, every horizon).

        With `online`, a copy of the model learns from the rows between `start` and each origin, as `update` does.
        """
        table, rows = self._read(data)
        if not 0 <= start < table.rows:
            raise InputError(f"--start must be from 0 to {table.rows - 1}, as {table.name} has {table.rows} rows.")
        if stride is not None and stride < 1:
            raise InputError(f"--stride must be 1 or more, not {stride}.")
        steps = self._steps(horizon, min(stride or table.rows, table.rows - start))
        origins = np.arange(start, table.rows, stride or steps)
        if len(origins) * min(steps, table.rows - start) > 2 * MAX_ROWS:
            raise InputError(f"This backtest would print over {2 * MAX_ROWS:,} rows. Raise --stride or --start.")
        return self._table(table, rows, origins, steps, level, compare=True, online=online)

    def update(self, rows: Any, start: int | None = None) -> "Model":
        """Go on learning from new rows, in place, and return the model. Its graph, scaling and intervals stay.

        The rows before `start` serve only as history. By default they are as many as the model looks back.
        """
        table, data = self._read(rows)
        if start is None:
            start = settling_rows(self.ensemble, table.rows)
        elif not 0 <= start < table.rows:
            raise InputError(f"start must be from 0 to {table.rows - 1}, as {table.name} has {table.rows} rows.")
        if data.measured_rows() <= start:
            raise InputError(
                f"{table.name} has no target to learn from after the {start} rows that serve as history. "
                "Pass the new rows with the rows before them."
            )
        inputs = feature_values(self.features, data)
        self.ensemble = Learner(self.ensemble, inputs, data.targets, start, self.horizon).until(table.rows)
        return self

    def _read(self, data: Any, need_targets: bool = True) -> tuple[Table, Recordings]:
        table = read_table(data, self.reading, values=self.roles.names, clock=self.clock)
        rows = Recordings.of([table], self.roles, need_targets=need_targets)
        if rows.seconds is None and self.calendar:
            raise InputError(f"This model has calendar terms, and {table.name} has no dates. Name them with --time.")
        for column, values in zip(self.roles.inputs, rows.inputs, strict=True):
            if np.isnan(values).all():
                raise InputError(f"The input {column.name!r} has no value in {table.name}.")
        return table, rows

    def _steps(self, horizon: int | None, free_run: int) -> int:
        if horizon is not None and not 1 <= horizon <= MAX_HORIZON:
            raise InputError(f"--horizon must be from 1 to {MAX_HORIZON:,}, not {horizon}.")
        steps = horizon or self.horizon or free_run
        for column in self.roles.inputs:
            known_for = int(self.lags.get(column.name, [steps])[0])
            if column.past and known_for < steps:
                raise InputError(
                    f"This model reads the past input {column.name!r} {known_for} rows back, so it forecasts "
                    f"at most {known_for} rows ahead, not {steps}. Shorten --horizon."
                )
        return steps

    def _table(
        self,
        table: Table,
        data: Recordings,
        origin: np.ndarray,
        steps: int,
        level: Levels,
        compare: bool = False,
        online: bool = False,
    ) -> pd.DataFrame:
        levels = self._levels(level, steps)
        # A model without a warm-up has learnt to start from rest.
        if origin[0] < self.ensemble.depth and self.warmup:
            log.warning(f"The model looks {self.ensemble.depth} rows back and has {origin[0]}: the history is padded.")
        origins = Origins(np.zeros_like(origin), origin, np.minimum(origin + steps, table.rows))
        rows, reached = origins.rows()
        inputs = feature_values(self.features, data)
        if online:
            predicted = Learner(self.ensemble, inputs, data.targets, origin[0], self.horizon).predict(origins)
        else:
            predicted = self.ensemble.predict(inputs, data.targets, origins)
        predicted = predicted[:, reached]
        if not np.isfinite(predicted).all():
            log.warning("The model diverged on this data: some predictions are not finite.")
        starts = np.broadcast_to(origin[:, None], rows.shape)[reached]
        rows = rows[reached]
        columns: dict[str, Any] = dict(zip(self.roles.targets, predicted, strict=True))

        def free(name: str) -> str:
            return free(name + "_") if name in columns else name

        for target, name in enumerate(self.roles.targets):
            for percent in levels:
                assert self.errors is not None
                bounds = self.errors.bounds(target, predicted[target], rows - starts + 1, percent)
                for side, bound in zip(("lo", "hi"), bounds, strict=True):
                    columns[free(f"{name}_{side}_{percent:g}")] = bound
        if compare:
            columns[free("origin")], columns[free("step")] = table.stamps(starts), rows - starts + 1
            for name, actual in zip(self.roles.targets, data.targets, strict=True):
                columns[free(f"{name}_actual")] = actual[rows]
        return pd.DataFrame({free("time" if table.clock else "row"): table.stamps(rows), **columns})

    def _levels(self, level: Levels, steps: int) -> list[float]:
        levels = list(dict.fromkeys(np.atleast_1d(np.asarray(level, dtype=float)).tolist()))
        if not all(1 <= percent <= LEVELS[-1] for percent in levels):
            raise InputError(f"--level takes per cents from 1 to {LEVELS[-1]}, such as 80,95.")
        if levels and self.errors is None:
            raise InputError("This model holds no validation errors to make intervals from.")
        if levels and self.horizon and steps > self.horizon:
            log.warning(f"Errors were measured up to {self.horizon} rows ahead: later intervals may be too narrow.")
        return levels


def reading_with(model: Model, options: dict[str, Any]) -> Model:
    """The model, reading files with these options in place of those that its search had."""
    return replace(model, reading=replace(model.reading, **options))
