"""A free run: all the rows after a warm-up, from the inputs alone."""

from dataclasses import dataclass, replace

import numpy as np

from narxsearch.models.engines.windows import LANES
from narxsearch.models.ensemble import Origins
from narxsearch.models.graph import Network
from narxsearch.series.excitation import excitation_warnings
from narxsearch.series.features import Feature, choose_features
from narxsearch.series.recordings import Recordings, Roles
from narxsearch.series.series_table import Columns
from narxsearch.tasks.folds import MOST_SCORED, Folds
from narxsearch.tasks.task import DIVERGED, Range, Scorer, Space, Task, estimates_state
from narxsearch.tasks.windows import Cutter, Pieces

LONGEST_WARMUP, LONGEST_WINDOW = 30, 2000
# A plant does not change with time, so on fewer rows than this it is cross-validated on all of them.
FEWEST_FORWARD_ROWS = 3200
# Its errors are taken to be as correlated as those of a forecast of this many rows.
CORRELATED_ROWS = 25
MEASURED_EVERY = 8


@dataclass(frozen=True)
class FreeRun(Task):
    name, measured, usual_window = "free run", False, 250

    @property
    def correlated_rows(self) -> int:
        return CORRELATED_ROWS

    def integrates(self, difference: tuple[int, ...]) -> bool:
        return bool(difference)

    def with_warmup(self, max_lag: int, most: int, short_recordings: bool) -> "FreeRun":
        return replace(self, warmup=0 if short_recordings else min(max_lag, LONGEST_WARMUP, most))

    def features(self, roles: Roles, data: Recordings, region: str) -> tuple[Feature, ...]:
        return choose_features(roles, data)

    def space(self, max_lag: int, longest_window: int, seasons: tuple[int, ...], has_inputs: bool) -> Space:
        return {
            "linear_path": (True, False, *["inputs"] * has_inputs),
            "window": Range(min(10, longest_window), longest_window),
            "lags": ("recent", "screened"),
            "order": Range(1, min(max_lag, 16)),
            "feedback": (1,),
            "errors": ("none",),
        }

    def longest_window(self, rows: int) -> int:
        return max(1, min(LONGEST_WINDOW, rows // 2 if self.warmup else rows))

    def folds(self, data: Recordings, blocked: bool) -> Folds:
        return super().folds(data, blocked or data.rows < FEWEST_FORWARD_ROWS)

    def _origins(self, first: np.ndarray, start: np.ndarray, stop: np.ndarray) -> Origins:
        longest = max(4 * MOST_SCORED // len(start), 100)
        return Origins(np.maximum(first, start - self.warmup), start, np.minimum(stop, start + longest))

    def _pieces(self, cutter: Cutter, length: int, rows: int, overlap: int) -> Pieces:
        lengths = cutter.stop - cutter.first
        if length == 1:
            return cutter.open_loop(cutter.from_rest or cutter.total <= LANES * cutter.washout)
        if cutter.from_rest:
            pieces = cutter.each_span(cutter.first, length)
        elif length >= lengths.max():
            warmed_up = cutter.first + np.minimum(self.warmup, lengths // 3)
            pieces = cutter.each_span(np.maximum(cutter.begin, warmed_up), length)
        else:
            pieces = cutter.closed_loop(length, rows, overlap)
        if not estimates_state(cutter.network):
            return pieces
        # Trained on short warm-ups alone, a state estimator may be unstable. So some windows are measured throughout.
        if len(pieces.origin) < MEASURED_EVERY:
            pieces = Pieces(*(np.r_[part[-1], part] for part in pieces))
        closed = np.arange(len(pieces.origin)) % MEASURED_EVERY
        return pieces._replace(closed_from=np.where(closed, pieces.closed_from, pieces.end))

    def open_loop(self, network: Network) -> Network:
        return network.series_parallel()

    def described(self, columns: Columns) -> Columns:
        return {name: columns[name] for name in ("group", "naive_error")}

    def warnings(self, roles: Roles, data: Recordings) -> tuple[str, ...]:
        return tuple(excitation_warnings(roles, data))

    def diverged(self, scorer: Scorer, predicted: np.ndarray, origins: Origins) -> bool:
        return not scorer.relative_error(predicted, origins) < DIVERGED
