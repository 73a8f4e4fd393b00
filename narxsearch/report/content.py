"""All that a report shows."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from narxsearch.models.model import FittedModel

LEVELS = (80, 95)
MOST_TARGETS, MOST_INPUTS = 6, 4
Summary = Mapping[str, Any]  # as in result.json


class Trials(NamedTuple):
    """By trial. The error is infinite for one that was stopped or failed."""

    method: np.ndarray
    weights: np.ndarray
    error: np.ndarray


class Times(NamedTuple):
    """The time of each row: datetime64, or numbers."""

    values: np.ndarray
    label: str

    @property
    def dated(self) -> bool:
        return self.values.dtype.kind == "M"

    @staticmethod
    def of_seconds(seconds: np.ndarray, label: str) -> "Times":
        return Times(np.rint(1e6 * seconds).astype(np.int64).astype("datetime64[us]"), label)


class Prediction(NamedTuple):
    """One target by row. `intervals` has [side, row] for each level, and `coverage` the per cent that each held."""

    target: str
    actual: np.ndarray
    predicted: np.ndarray
    intervals: dict[float, np.ndarray]
    coverage: tuple[float, ...] = ()


class InputValues(NamedTuple):
    """One input by row. A text input's value is its index in `levels`."""

    values: np.ndarray
    levels: tuple[str, ...]


class Predictions(NamedTuple):
    """A chart over time. `restarts` are the rows at which a free run starts anew from measured targets."""

    times: Times
    targets: list[Prediction]
    inputs: dict[str, InputValues]
    restarts: np.ndarray = np.empty(0, dtype=int)


class Explanation(NamedTuple):
    """One prediction of the last of these rows, as a base and parts [target, step]. `actual` is [target, row]."""

    times: Times
    targets: list[str]
    actual: np.ndarray
    base: np.ndarray
    parts: dict[str, np.ndarray]


def drawn_inputs(model: FittedModel, inputs: np.ndarray, rows: np.ndarray) -> dict[str, InputValues]:
    """Return these rows of the first few inputs, with those that the model reads first."""
    read = model.lags
    columns = sorted(zip(model.roles.inputs, inputs, strict=True), key=lambda pair: pair[0].name not in read)
    return {column.name: InputValues(values[rows], column.levels) for column, values in columns[:MOST_INPUTS]}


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


class Spread(NamedTuple):
    """Of many series: each one's error over its baseline's, and the best, a typical and the worst series by that."""

    baseline: str
    ratios: np.ndarray
    examples: list[Predictions]


@dataclass(frozen=True)
class ReportData:
    name: str
    summary: Summary
    trials: Trials
    predictions: Predictions
    network: FittedModel  # the minimal model, with only its leading network if it has several
    networks: int  # how many the minimal model has
    steps: np.ndarray = field(default_factory=lambda: np.empty(0))  # the middle of each group of steps ahead
    errors_by_step: dict[str, np.ndarray] = field(default_factory=dict)  # of best, minimal and each baseline
    influences: list[Influence] = field(default_factory=list)
    residuals: list[Residuals] = field(default_factory=list)
    spread: Spread | None = None
    explanation: Explanation | None = None
    importances: dict[str, float] = field(default_factory=dict)  # by dimension of the sweep
    seconds: dict[str, tuple[int, float]] = field(default_factory=dict)  # by proposer and family: trials and seconds
