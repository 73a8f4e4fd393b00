"""Which rows train, validate and test: blocks of one series, or the latest rows of each of many."""

import math
from typing import NamedTuple

import numpy as np

from narxsearch.models.ensemble import Origins
from narxsearch.series.recordings import Recordings, Span
from narxsearch.tasks.folds import Fold, Folds
from narxsearch.tasks.task import Task

# Trials learn from a sample of at most so many rows and series.
SAMPLE_ROWS, SAMPLE_SERIES = 600_000, 5000
# Of a long series the sample takes the latest rows: at least so many, and so many horizons and seasons.
FEWEST_LATEST_ROWS, LATEST_CYCLES = 300, 10
# The most of a series' rows that validation holds out; beyond one horizon, the most of the median series' in a fold.
MOST_HELD, USUALLY_HELD = 0.4, 0.2
# With few series, more rows of each are held out, in up to so many folds, to reach this many rows in all.
MOST_FOLDS, FEWEST_HELD_ROWS = 3, 2000


class Split(NamedTuple):
    """By series: a fit learns from its first `trained` rows, and those from `start` to `stop` are scored."""

    trained: np.ndarray
    start: np.ndarray
    stop: np.ndarray


class Splitter:
    """Splits one series, whose recordings lie end to end. The task cuts its folds.

    `splits` has the stages "validation", "test" if there is one, and "final", which holds nothing out.
    """

    latest = 2**62  # how many of a series' last rows are read

    def __init__(self, data: Recordings, test: float, test_rows: int = 0, stride: int = 1) -> None:
        """`test_rows`, in place of the share `test`, are held out of the final stage too."""
        cut = data.rows - (test_rows or round(test * data.rows))
        if len(data.spans) * test >= 2:  # With many recordings, the test takes whole ones.
            cut = min((span.start for span in data.spans), key=lambda start: abs(start - cut))
        if not test_rows:  # Then the searched rows end at an origin too.
            cut += (next(span.stop for span in data.spans if span.stop >= cut) - cut) % stride
        self.order = self.sample = np.zeros(1, dtype=int)
        self.lengths = np.array([data.rows])
        self._settle(Split(np.array([cut]), np.array([cut]), self.lengths))
        self.splits["final"] = Split(*[self.lengths - test_rows] * 3)

    def _settle(self, test: Split) -> None:
        self.searched = test.trained
        self.splits = {"validation": Split(*[self.searched] * 3), "test": test, "final": Split(*[self.lengths] * 3)}
        if not (test.start < test.stop).any():
            del self.splits["test"]

    def prepare(self, task: Task, season: int, most_folds: int = MOST_FOLDS) -> None:
        """Settle what depends on the task and the longest season."""

    def as_series(self, data: Recordings) -> Recordings:
        """Return the rows with one span for each series."""
        return Recordings(data.inputs, data.targets, data.seconds, (Span(0, data.rows),))

    def rows(self, data: Recordings, series: np.ndarray, trained: np.ndarray, stops: np.ndarray) -> Recordings:
        """Return these series from `latest` rows before their row in `trained`, up to that in `stops`."""
        return data.head(int(stops[0]))

    def folds(self, data: Recordings, task: Task, blocked: bool, useful: np.ndarray) -> Folds:
        """Split the sample's rows of the validation stage. Only `useful` series are learnt from and scored."""
        return task.folds(data, blocked)

    def origins(self, data: Recordings, task: Task, series: np.ndarray, split: Split) -> Origins:
        """Return the task on the split's scored rows. `data` holds these series, up to the split's end."""
        return task.origins([Span(int(split.start[0]), data.rows)], data.spans)


class LatestRows(Splitter):
    """Splits many series: the latest rows of each are held out. `positions` are their starts on a common clock."""

    def __init__(self, data: Recordings, test: float, positions: np.ndarray | None, seed: int, stride: int = 1) -> None:
        self.lengths, self._positions, self._stride = data.lengths, positions, stride
        self.order = self.sample = np.random.default_rng(seed).permutation(len(self.lengths))
        whole = Split(*[self.lengths] * 3)
        self._settle(self._held_out(self.lengths, np.rint(test * self.lengths).astype(int), 0.9) if test else whole)

    def prepare(self, task: Task, season: int, most_folds: int = MOST_FOLDS) -> None:
        searched, count = self.searched, len(self.lengths)
        usual = np.median(searched[searched > 0])
        self.latest = max(SAMPLE_ROWS // count, FEWEST_LATEST_ROWS, LATEST_CYCLES * (task.steps + season))
        kept = np.minimum(searched, self.latest)[self.order]
        # The engines pad every series to the longest.
        fits = (np.cumsum(kept) <= SAMPLE_ROWS) & (np.arange(count) * np.maximum.accumulate(kept) < 4 * SAMPLE_ROWS)
        self.sample = self.order[: np.clip(fits.sum(), 1, SAMPLE_SERIES)]
        wanted = max(math.ceil(1.5 * task.correlated_rows), FEWEST_HELD_ROWS // count, 4)
        held = max(task.steps, min(wanted, int(USUALLY_HELD * usual)))
        folds = np.clip(min(round(FEWEST_HELD_ROWS / (held * count)), int(MOST_HELD * usual / held)), 1, most_folds)
        self._folds = [self._held_out(searched, held, MOST_HELD)]
        for _ in range(folds - 1):
            self._folds.append(self._held_out(self._folds[-1].trained, held, MOST_HELD))
        self.splits["validation"] = self._folds[-1]._replace(stop=searched)

    def _held_out(self, lengths: np.ndarray, rows: np.ndarray | int, share: float) -> Split:
        """Hold out the last `rows` rows of each series, or `share` of them if that is less.

        On a common clock all are cut at one time, so that nothing is learnt from a row later than a scored one. That
        time leaves half of the series their full rows to score.
        """
        split = self._at_any_row(lengths, rows, share)
        # Each part ends a whole number of strides before the series does, unless that leaves it no row.
        earlier = (part - (part - lengths) % self._stride for part in split)
        return Split(*(np.where(moved > 1, moved, part) for moved, part in zip(earlier, split, strict=True)))

    def _at_any_row(self, lengths: np.ndarray, rows: np.ndarray | int, share: float) -> Split:
        present = lengths > 0
        if self._positions is None or not present.any():
            start = lengths - np.minimum(rows, (share * lengths).astype(int))
            return Split(start, start, lengths)
        held = int(min(np.median(np.broadcast_to(rows, lengths.shape)[present]), share * np.median(lengths[present])))
        cut = int(np.quantile((self._positions + lengths)[present], 0.5, method="higher")) - held
        trained = np.clip(cut - self._positions, 0, lengths)
        # A series that begins later is scored too, once it has some history.
        start = np.maximum(np.maximum(trained, lengths - held), np.minimum(lengths, 2) * (held > 0))
        return Split(trained, start, lengths)

    def as_series(self, data: Recordings) -> Recordings:
        return data

    def rows(self, data: Recordings, series: np.ndarray, trained: np.ndarray, stops: np.ndarray) -> Recordings:
        return data.take(series, trained[series] - self.latest, stops[series])

    def folds(self, data: Recordings, task: Task, blocked: bool, useful: np.ndarray) -> Folds:
        skipped, folds = self.searched[self.sample] - data.lengths, []
        for split in self._folds:
            trained, start, stop = (np.maximum(part[self.sample] - skipped, 0) * useful for part in split)
            folds.append(Fold(data.heads(trained), self._origins(data, task, start, stop)))
        return Folds(tuple(fold for fold in folds if fold.training and len(fold.validation.origin)), None, True)

    def origins(self, data: Recordings, task: Task, series: np.ndarray, split: Split) -> Origins:
        return self._origins(data, task, data.lengths - (split.stop - split.start)[series], data.lengths)

    def _origins(self, data: Recordings, task: Task, start: np.ndarray, stop: np.ndarray) -> Origins:
        if not (scored := start < stop).any():
            return Origins(*np.zeros((3, 0), dtype=int))
        first = data.offsets[:-1][scored]
        return task.latest_origins(first, first + start[scored], first + stop[scored], len(self.sample))
