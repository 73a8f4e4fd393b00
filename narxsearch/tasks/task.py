"""What every task answers, so that no other code asks which task it has."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from narxsearch.errors import InputError
from narxsearch.models.engines.windows import Windows
from narxsearch.models.ensemble import Ensemble, Origins
from narxsearch.models.graph import Network
from narxsearch.models.wiring import wired_channels
from narxsearch.series.features import Feature
from narxsearch.series.recordings import Recordings, Roles, Span
from narxsearch.series.series_table import Columns, SeriesTable
from narxsearch.tasks.folds import Fold, Folds, blocked_folds, forward_folds, pieces_of
from narxsearch.tasks.windows import OVERLAP, Cutter, Pieces

# An error of this many standard deviations is no poor fit: the run has left the data's range for good.
DIVERGED = 30.0
LONG_WARMUP = 400
Setting = str | int | float | bool


class Range(NamedTuple):
    """Searched on a log scale; in whole numbers if both ends are whole."""

    low: float
    high: float


Dimension = Range | tuple[Setting, ...]
Space = dict[str, Dimension]


class Scorer(Protocol):
    """The rows on which a task checks a fit."""

    @property
    def spans(self) -> tuple[Span, ...]: ...

    def guarded_share(self, predicted: np.ndarray, origins: Origins) -> float: ...

    def relative_error(self, predicted: np.ndarray, origins: Origins) -> float: ...

    def raw_predictions(self, ensemble: Ensemble, origins: Origins) -> np.ndarray: ...


@dataclass(frozen=True)
class Task(ABC):
    """`warmup` rows at the start of a recording are never scored. With none, recordings start from rest."""

    warmup: int = 0
    horizon: int | None = None
    stride: int = 1  # forecasts are made every so many rows, counted back from a recording's end

    name: ClassVar[str]
    # Whether the targets are measured up to each of many origins. Then seasons, smoothing and past errors serve, later
    # rows count more, a series may grow, and the last value can stand in for a network that diverges.
    measured: ClassVar[bool]
    usual_window: ClassVar[int]

    @property
    def steps(self) -> int:
        """How far ahead an input has to be known."""
        return self.horizon or 1

    @property
    @abstractmethod
    def correlated_rows(self) -> int:
        """Over about how many rows errors hang together."""

    def steps_ahead(self, origins: Origins) -> np.ndarray:
        """Return, for each prediction, which of the task's steps it counts as, from 0."""
        return np.asarray(np.nonzero(origins.rows()[1])[1].clip(max=self.steps - 1))

    def integrates(self, difference: tuple[int, ...]) -> bool:
        """Whether a network sums its own changes for the whole of a run. Then any bias piles up without bound, and a
        unit that an unusually large input saturates is such a bias. So inputs should take the linear path alone."""
        return False

    def describe(self) -> str:
        every = f", every {self.stride} rows" * (self.stride > 1)
        return f"{self.horizon} ahead{every}" if self.horizon else self.name

    @abstractmethod
    def with_warmup(self, max_lag: int, most: int, short_recordings: bool) -> "Task":
        """Return the task with the warm-up that lags up to `max_lag` need, but of at most `most` rows."""

    @abstractmethod
    def features(self, roles: Roles, data: Recordings, region: str) -> tuple[Feature, ...]:
        """Return the channels that a network may read."""

    @abstractmethod
    def space(self, max_lag: int, longest_window: int, seasons: tuple[int, ...], has_inputs: bool) -> Space:
        """Return the sweep's default dimensions, as far as they depend on the task."""

    def weighting(self, metric: str) -> Space:
        """Return the default dimensions of the rows' weights and the loss, where folds run forward."""
        return {}

    @abstractmethod
    def longest_window(self, rows: int) -> int:
        """Return the most steps in closed loop that training can use, in spans of so many rows."""

    def folds(self, data: Recordings, blocked: bool) -> Folds:
        """Split the recordings of one series."""
        if blocked:
            blocks = blocked_folds(data.targets, data.spans, self.warmup)
            return Folds(tuple(Fold(rest, self.origins(held, data.spans)) for rest, held in blocks), None, False)
        steps = self.horizon or self.warmup
        return forward_folds(data.targets, data.spans, self.warmup, steps, self._rolling_origins, self.stride)

    def on_all_rows(self, spans: Sequence[Span], rows: int) -> Origins:
        """Return the task on all of these recordings. A forecast keeps to their latest `rows`."""
        return self.origins(spans, spans)

    def origins(self, blocks: Sequence[Span], spans: Sequence[Span]) -> Origins:
        """Return the task within these blocks of the recordings `spans`."""
        return self._origins(*pieces_of(blocks, spans, self.warmup))

    @abstractmethod
    def _origins(self, first: np.ndarray, start: np.ndarray, stop: np.ndarray) -> Origins:
        """The task on the rows from each `start` to `stop`, in recordings that begin at `first`."""

    def _rolling_origins(self, first: np.ndarray, start: np.ndarray, stop: np.ndarray, end: np.ndarray) -> Origins:
        """As `_origins`, where a prediction may run on as far as `end`."""
        return self._origins(first, start, stop)

    def latest_origins(self, first: np.ndarray, start: np.ndarray, stop: np.ndarray, among: int) -> Origins:
        """Return the task on the latest rows of each series. Origins are fewer if these are `among` many series."""
        return self._origins(first, start, stop)

    def windows(
        self,
        network: Network,
        actual: np.ndarray,
        spans: tuple[Span, ...],
        length: int,
        rows: int,
        rng: np.random.Generator,
        overlap: int = OVERLAP,
    ) -> Windows:
        """Return windows of `length` steps in closed loop over the spans, sampled down to about `rows` rows."""
        cutter = Cutter(network, spans, network.washout(None if self.measured else self.warmup), not self.warmup, rng)
        return cutter.windows(self._pieces(cutter, length, rows, overlap), actual, rows)

    @abstractmethod
    def _pieces(self, cutter: Cutter, length: int, rows: int, overlap: int) -> Pieces: ...

    @abstractmethod
    def open_loop(self, network: Network) -> Network:
        """Return the network as it is trained one step ahead."""

    def described(self, columns: Columns) -> Columns:
        """Return those of a series table's columns that serve the task."""
        return columns

    def with_closures(self, features: tuple[Feature, ...], data: Recordings, table: SeriesTable) -> tuple[Feature, ...]:
        """Return the features with the conditions under which these rows show a target to be 0."""
        return features

    def intermittent_share(self, data: Recordings) -> float:
        """Return the share of the series that are sparse demand."""
        return 0.0

    def warnings(self, roles: Roles, data: Recordings) -> tuple[str, ...]:
        """Return what these rows cannot show."""
        return ()

    def check_constant(self, message: str) -> None:
        """Refuse a constant target, of which `message` tells."""
        raise InputError(message)

    @abstractmethod
    def diverged(self, scorer: Scorer, predicted: np.ndarray, origins: Origins) -> bool:
        """Return whether these predictions, which no guard or bound has touched, fail their network."""

    def fault(self, scorer: Scorer, ensemble: Ensemble) -> str:
        """Return why a fit cannot be used whatever its error, or "" if it can."""
        if not any(estimates_state(member.network) for member in ensemble.members):
            return ""
        start, stop = max(scorer.spans, key=lambda span: span.rows)
        origin = np.array([min(start + LONG_WARMUP, stop - 1)])
        late = Origins(np.array([start]), origin, origin + 1)
        sound = scorer.relative_error(scorer.raw_predictions(ensemble, late), late) < DIVERGED
        return "" if sound else "diverged over a long warm-up"


def estimates_state(network: Network) -> bool:
    """Return whether the network reads its own past errors, as a Kalman filter does."""
    return bool(wired_channels(network, "error"))
