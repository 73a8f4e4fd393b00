"""All that a report shows. Errors are RMSE over the standard deviation, averaged over the targets."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from narxsearch.models.model import FittedModel

LEVELS = (80, 95)


class Score(NamedTuple):
    """`rmse`, in each target's units, and `by_step` are of the test rows, or else of the validation rows."""

    name: str
    weights: int
    validation_error: float
    test_error: float | None
    rmse: tuple[float, ...]
    by_step: np.ndarray


class Trials(NamedTuple):
    """By trial. The error is infinite for one that was stopped or failed."""

    method: np.ndarray
    weights: np.ndarray
    error: np.ndarray


class Times(NamedTuple):
    """`dated` values are seconds since 1970."""

    values: np.ndarray
    label: str
    dated: bool = False


class Prediction(NamedTuple):
    """One target by time. `bounds` is [level, side, time], and `coverage` the per cent of all errors inside each."""

    target: str
    actual: np.ndarray
    predicted: np.ndarray
    bounds: np.ndarray
    coverage: tuple[float, ...]


class Influence(NamedTuple):
    """How far predictions move without a column, and without each of its lags."""

    name: str
    shift: float
    lags: dict[str, float]


class Residuals(NamedTuple):
    """One target's one-step errors: their correlation with their own past and with each input's, from lag 0."""

    target: str
    rows: int
    own: np.ndarray
    inputs: dict[str, np.ndarray]


@dataclass(frozen=True)
class ReportData:
    name: str
    verdict: str
    search_rows: int
    test_rows: int
    best: Score
    minimal: Score
    front: list[Score]
    baselines: list[Score]
    trials: Trials
    steps: np.ndarray  # the middle of each group of steps in `Score.by_step`
    times: Times
    predictions: list[Prediction]
    network: FittedModel  # the minimal model, with only its leading network if it has several
    networks: int  # how many the minimal model has
    influences: list[Influence]
    residuals: list[Residuals]

    @property
    def held_out(self) -> str:
        return "validation" if self.best.test_error is None else "test"
