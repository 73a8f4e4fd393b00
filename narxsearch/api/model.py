"""A model as users hold it, and the functions that open and export one."""

from pathlib import Path
from typing import Any

import pandas as pd

from narxsearch.models import predicting
from narxsearch.models.file import read_model, write_model
from narxsearch.models.model import FittedModel
from narxsearch.models.predicting import Levels


class Model(FittedModel):
    """Made by a search, or by `narxsearch.load`. `data` is a path, a DataFrame or arrays, as for a search."""

    def save(self, path: str | Path) -> None:
        write_model(self, Path(path))

    def forecast(self, data: Any, horizon: int | None = None, level: Levels = ()) -> pd.DataFrame:
        return predicting.forecast(self, data, horizon, level)

    def simulate(self, data: Any, warmup: int | None = None) -> pd.DataFrame:
        return predicting.simulate(self, data, warmup)

    def backtest(
        self,
        data: Any,
        start: int,
        stride: int | None = None,
        level: Levels = (),
        horizon: int | None = None,
        online: bool = False,
    ) -> pd.DataFrame:
        return predicting.backtest(self, data, start, stride, level, horizon, online)

    def update(self, rows: Any, start: int | None = None) -> "Model":
        predicting.update(self, rows, start)
        return self


def load(path: str | Path) -> Model:
    """Open a model that a search saved."""
    return Model(**vars(read_model(path)))


def export_model(model: Model, format: str, path: str | Path) -> list[Path]:
    """Write the model in another format, and return the paths of the files."""
    from narxsearch.export.formats import write_export

    return write_export(model, format, path)
