"""A model as an MLflow model: the JSON file, with this module as its loader."""

import json
import os
import platform
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

from narxsearch.environment import NO_TELEMETRY
from narxsearch.errors import InputError
from narxsearch.models.file import read_model, write_model
from narxsearch.models.model import FittedModel
from narxsearch.models.predicting import forecast, simulate
from narxsearch.reading.reader import read_table
from narxsearch.series.recordings import Recordings
from narxsearch.version import __version__

MODEL_FILE = "data/narxsearch-model.json"
EXAMPLE_ROWS = 400
_LIBRARIES = ("mlflow", "numba", "numpy", "pandas")
_EXAMPLE = {
    "type": "dataframe",
    "pandas_orient": "split",
    "artifact_path": "input_example.json",
    "serving_input_path": "serving_input_example.json",
}


def save(model: FittedModel, path: Path) -> None:
    """Write the MLflow model into the folder `path`.

    `mlflow.pyfunc.save_model` would spend most of a second scanning every installed package, and would copy in the
    project files of the working directory.
    """
    os.environ.update(NO_TELEMETRY)
    import mlflow.pyfunc

    (path / "data").mkdir(parents=True, exist_ok=True)
    write_model(model, path / MODEL_FILE)
    python, example = platform.python_version(), json.loads(_example(model).to_json(orient="split", index=False))
    requirements = [f"narxsearch=={__version__}", *(f"{name}=={version(name)}" for name in _LIBRARIES)]
    conda = {"channels": ["conda-forge"], "dependencies": [f"python={python}", "pip", {"pip": requirements}]}
    virtualenv = {"python": python, "build_dependencies": ["pip"], "dependencies": ["-r requirements.txt"]}
    for name, text in {
        "requirements.txt": "\n".join(requirements) + "\n",
        "conda.yaml": yaml.safe_dump({"name": "mlflow-env", **conda}),
        "python_env.yaml": yaml.safe_dump(virtualenv),
        _EXAMPLE["artifact_path"]: json.dumps(example),
        _EXAMPLE["serving_input_path"]: json.dumps({"dataframe_split": example}),
    }.items():
        (path / name).write_text(text, encoding="utf-8")
    description = mlflow.models.Model(signature=_signature(model), saved_input_example_info=dict(_EXAMPLE))
    mlflow.pyfunc.add_to_model(description, __name__, MODEL_FILE, conda_env="conda.yaml", python_env="python_env.yaml")
    description.save(str(path / "MLmodel"))


def _signature(model: FittedModel) -> Any:
    from mlflow.models import ModelSignature
    from mlflow.types.schema import AnyType, ColSpec, ParamSchema, ParamSpec, Schema

    # A column typed `double` would refuse whole numbers, and one typed `datetime` text. Our reader checks them.
    columns = [ColSpec(AnyType(), _time_name(model), required=bool(model.calendar))] if model.clock else []
    columns += [ColSpec(AnyType(), name) for name in model.roles.names]
    return ModelSignature(
        inputs=Schema(columns),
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


def _example(model: FittedModel) -> pd.DataFrame:
    """Every column at its usual level, and then a few rows that ask for the targets."""
    history = min(model.ensemble.depth + 2, EXAMPLE_ROWS)
    rows = np.arange(history + min(model.horizon or 3, 3))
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

    def predict(self, model_input: pd.DataFrame, params: dict[str, Any] | None = None) -> pd.DataFrame:
        model, given = self.model, params or {}
        horizon, warmup, level = given.get("horizon", 0), given.get("warmup", -1), list(given.get("level", ()))
        if warmup >= 0:
            if horizon or level:
                raise InputError("'warmup' asks for a free run, which takes neither 'horizon' nor 'level'.")
            return simulate(model, model_input, int(warmup))
        table = read_table(model_input, model.reading, values=model.roles.names, clock=model.clock)
        asked = table.rows - Recordings.of([table], model.roles).measured_rows()
        if not horizon and not level and (model.horizon is None or asked > model.horizon):
            return simulate(model, model_input)
        return forecast(model, model_input, int(horizon) or asked or None, level)

    def get_raw_model(self) -> FittedModel:
        return self.model


def _load_pyfunc(path: str) -> Predictor:
    """MLflow calls this by name."""
    return Predictor(read_model(path))
