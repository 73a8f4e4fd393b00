"""What a search returns."""

import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from narxsearch.api.model import Model, load
from narxsearch.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from optuna import Study


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A finished search, from `Search.run` or `resume`. In a notebook it displays as a chart and tables.

    Attributes:
        folder: The run's folder, which also holds `report.html`.
        best: The most accurate model, usually an ensemble.
        minimal: The small single network that gives up least against `best`.
        summary: The content of `result.json`: the verdict, and the errors of the models and the baselines.

    Examples:
        >>> result = narxsearch.Search(horizon=12).run("sales.csv")
        >>> result.best.forecast("sales.csv")
    """

    folder: Path
    best: Model
    minimal: Model
    summary: dict[str, Any]

    @staticmethod
    def read(folder: str | Path) -> "Result":
        """Open the result of a search that has finished.

        Args:
            folder: The run's folder.

        Returns:
            The result.

        Raises:
            InputError: If the folder holds no finished search.

        Examples:
            >>> narxsearch.Result.read("runs/sales").front
        """
        folder = Path(folder).expanduser()
        best, minimal = load(folder / "best.json"), load(folder / "minimal.json")
        try:
            return Result(folder, best, minimal, json.loads((folder / "result.json").read_bytes()))
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot read {folder / 'result.json'}: {error}") from None

    @property
    def front(self) -> pd.DataFrame:
        """The networks that nothing smaller matches, the smallest first. `load` opens any row's `model`."""
        columns = ["weights", "validation_error", "test_error", "hidden", "family", "trial", "model"]
        frame = pd.DataFrame(self.summary["front"], columns=columns)
        return frame.assign(model=[str(self.folder / name) for name in frame["model"]])

    @property
    def trials(self) -> pd.DataFrame:
        """A row for each trial, with its settings and its validation error, as in `trials.csv`."""
        return pd.read_csv(self.folder / "trials.csv")

    @cached_property
    def study(self) -> "Study":
        """The sweep as an `optuna.Study` in memory, a trial for each of its trials, for Optuna's plots."""
        from narxsearch.run.records import read_trials
        from narxsearch.search.optuna_study import study_of

        return study_of(read_trials(self.folder))

    def plot(self) -> "Figure":
        """Draw validation error against size: each trial, the front, the final models and the baselines.

        Returns:
            A matplotlib figure. A notebook shows it, and `savefig` writes it.

        Examples:
            >>> result.plot().savefig("front.png")
        """
        from narxsearch.report.charts import error_against_size
        from narxsearch.report.content import Trials

        trials = Trials(*np.empty((3, 0)))
        if (self.folder / "trials.csv").exists():
            frame = self.trials.fillna({"validation_error": np.inf})
            trials = Trials(*(frame[name].to_numpy() for name in ("method", "weights", "validation_error")))
        return error_against_size(self.summary, trials, width=6.5)

    def __repr__(self) -> str:
        return f"<Result in {self.folder}: {self.summary['verdict']}>"

    def _repr_html_(self) -> str:
        from narxsearch.report.display import result_html

        return str(result_html(self.summary, self.plot(), str(self.folder)))
