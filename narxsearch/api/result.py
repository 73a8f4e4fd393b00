"""What a search returns."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from narxsearch.api.model import Model, load


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    folder: Path
    best: Model
    minimal: Model
    summary: dict[str, Any]  # as in result.json

    @staticmethod
    def read(folder: Path) -> "Result":
        summary = json.loads((folder / "result.json").read_bytes())
        return Result(folder, load(folder / "best.json"), load(folder / "minimal.json"), summary)

    @property
    def front(self) -> pd.DataFrame:
        """Weights against validation error, the smallest first. `narxsearch.load` opens any row's `model`."""
        columns = ["weights", "validation_error", "test_error", "hidden", "family", "trial", "model"]
        frame = pd.DataFrame(self.summary["front"], columns=columns)
        return frame.assign(model=[str(self.folder / name) for name in frame["model"]])

    @property
    def trials(self) -> pd.DataFrame:
        return pd.read_csv(self.folder / "trials.csv")

    def __repr__(self) -> str:
        return f"<Result in {self.folder}: {self.summary['verdict']}>"
