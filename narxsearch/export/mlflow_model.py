"""A model as an MLflow model: the JSON file, with this module as its loader."""

import logging
import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from narxsearch.environment import NO_TELEMETRY, environment
from narxsearch.errors import InputError
from narxsearch.models.extraction import series_model
from narxsearch.models.file import read_model, write_model
from narxsearch.models.model import FittedModel
from narxsearch.prediction.reading_rows import read
from narxsearch.prediction.tables import forecast, predictions_ahead, simulate
from narxsearch.prediction.total_rows import table_with_totals
from narxsearch.version import __version__

MODEL_FILE = "data/narxsearch-model.json"
EXAMPLE_ROWS = 400
_LIBRARIES = ("mlflow", "numba", "numpy", "pandas")


def save(model: FittedModel, path: Path, description: Any = None) -> None:
    """Write the MLflow model into the folder `path`. `description` is an `mlflow.models.Model` to fill in."""
    os.environ.update(NO_TELEMETRY)
    import mlflow.pyfunc

    # MLflow would copy in the uv project files of the working directory.
    with tempfile.TemporaryDirectory() as scratch, environment({"MLFLOW_UV_AUTO_DETECT": "false"}), _quiet():
        file = Path(scratch, Path(MODEL_FILE).name)
        write_model(model, file)
        mlflow.pyfunc.save_model(
            str(path),
            loader_module=__name__,
            data_path=str(file),
            mlflow_model=description,
            signature=_signature(model),
            input_example=_example(model),
            # Given, so that MLflow does not load the model in a new process to infer them.
            pip_requirements=[f"narxsearch=={__version__}", *(f"{name}=={version(name)}" for name in _LIBRARIES)],
            metadata={"targets": list(model.roles.targets), "inputs": [column.name for column in model.roles.inputs]},
        )


@contextmanager
def _quiet() -> Iterator[None]:
    logger = logging.getLogger("mlflow")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


def _signature(model: FittedModel) -> Any:
    """The outputs and parameters, but no inputs: MLflow would drop every column that the signature does not name.

    Our reader needs them all, to find the clock and to tell several series apart.
    """
    from mlflow.models import ModelSignature
    from mlflow.types.schema import ColSpec, ParamSchema, ParamSpec, Schema

    return ModelSignature(
        outputs=Schema([ColSpec("double", name) for name in model.roles.targets]),
        params=ParamSchema(
            [ParamSpec("horizon", "long", 0), ParamSpec("warmup", "long", -1), ParamSpec("level", "double", [], (-1,))]
        ),
    )


def _time_name(model: FittedModel) -> str:
    name = model.reading.time or str(model.about.get("time_column") or "time")
    while name in model.roles.names:
        name += "_"
    return name


def _example(model: FittedModel, ahead: int = 3) -> pd.DataFrame:
    """Return an input example: every column at its usual level, then a few rows without targets."""
    if parts := model.per_series:
        ids = parts.ids.iloc[0]
        example = _example(series_model(model, tuple(ids)), model.horizon or 1)
        return example if parts.wide else example.assign(**ids)[[*ids.index, *example]]
    history = min(model.ensemble.depth + 2, EXAMPLE_ROWS)
    rows = np.arange(history + min(model.horizon or ahead, ahead))
    columns: dict[str, Any] = {}
    if model.clock:
        start = 0.0 if model.clock.unit == "number" else np.datetime64("1900-01-01", "us")
        rows = rows[-max(2, int(1e11 / (model.clock.step_seconds or 1))) :]  # Dates end in the year 9999.
        times = model.clock.advance(start, np.arange(len(rows)))
        columns[_time_name(model)] = times if model.clock.unit == "number" else pd.DatetimeIndex(times).astype(str)
    for name, transform in zip(model.roles.targets, model.ensemble.members[0].transforms, strict=True):
        columns[name] = np.where(rows < history, transform.invert(np.zeros(1)), np.nan)
    means = {feature.column: feature.mean for feature in model.features}
    for column, (name, _, levels) in enumerate(model.roles.inputs):
        columns[name] = levels[0] if levels else float(means.get(column, 0))
    return pd.DataFrame(columns)


@dataclass(frozen=True)
class Predictor:
    """Predicts the rows after the last one that has a target. docs/export.md describes the parameters."""

    model: FittedModel

    def predict(self, model_input: Any, params: dict[str, Any] | None = None) -> pd.DataFrame:
        model, given, model_input = self.model, params or {}, _as_table(model_input)
        horizon, warmup, level = given.get("horizon", 0), given.get("warmup", -1), list(given.get("level", ()))
        if model.table.own_scale and warmup < 0:
            return table_with_totals(model, predictions_ahead(model, model_input, int(horizon) or None), level)
        if warmup >= 0:
            if horizon or level:
                raise InputError("'warmup' asks for a free run, which takes neither 'horizon' nor 'level'.")
            return simulate(model, model_input, int(warmup))
        rows = read(model, model_input, need_targets=False).data
        asked = int((rows.lengths - rows.measured_extents()[1]).max())
        if not horizon and not level and (model.horizon is None or asked > model.horizon):
            return simulate(model, model_input)
        return forecast(model, model_input, int(horizon) or asked or None, level)

    def get_raw_model(self) -> FittedModel:
        return self.model


def _as_table(data: Any) -> Any:
    """Return a request's data as our reader takes it. Text is refused, or it would name a file on the server."""
    if isinstance(data, Mapping):
        return {name: _plain(column) for name, column in data.items()}
    if isinstance(data, list) and all(isinstance(row, Mapping) for row in data):
        return pd.DataFrame([{name: _plain(cell) for name, cell in row.items()} for row in data])
    if not isinstance(data, pd.DataFrame | pd.Series | np.ndarray):
        raise InputError(f"The model takes a table with named columns, not a {type(data).__name__}.")
    return data


def _plain(value: Any) -> Any:
    """Unwrap the cells that MLflow's server has made into arrays of no dimension."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        return value.item()
    return list(map(_plain, value)) if isinstance(value, np.ndarray) and value.dtype == object else value


def _load_pyfunc(path: str) -> Predictor:
    """MLflow calls this by name."""
    return Predictor(read_model(path))
