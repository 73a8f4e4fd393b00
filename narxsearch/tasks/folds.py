"""Splits of the rows into those that a fit learns from, and those that score it on the user's task."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from narxsearch.models.ensemble import Origins
from narxsearch.reading.panel import counting
from narxsearch.series.recordings import Span

# Predictions that a fold scores, about. More would cost time and tell no more.
MOST_SCORED = 16_000
# The last rows, which guide no search, if they are this many and hold this many forecasts end to end.
HOLDOUT_SHARE, FEWEST_HELD_ROWS, FEWEST_HELD_FORECASTS = 0.125, 60, 8


class Fold(NamedTuple):
    """Rows to train on and origins to score. Each training span counts as a recording, so no scored row is read."""

    training: tuple[Span, ...]
    validation: Origins


class Folds(NamedTuple):
    """The folds, the holdout after them if there is one, and whether each fold trains on earlier rows alone."""

    folds: tuple[Fold, ...]
    holdout: Fold | None
    forward: bool
    recency: float = 0.0  # how many times a forecast's weight in the error doubles over the validation rows


def forward_folds(
    targets: np.ndarray,
    spans: Sequence[Span],
    warmup: int,
    steps: int,
    origins: Callable[..., Origins],
    stride: int = 1,
) -> Folds:
    """Rolling origins in the later half of each recording: the folds, the latest first, and the holdout after them.

    Each fold trains on all rows before its block. Its forecasts may run on into the next block, but not into the
    holdout, which exists where it can hold enough forecasts of `steps` rows to judge by. Blocks begin a
    whole number of strides before their recording's end.
    """
    rows = max(span.rows for span in spans)
    measured = ~np.isnan(targets).all(axis=0)
    needed = max(FEWEST_HELD_ROWS, FEWEST_HELD_FORECASTS * steps)
    held = HOLDOUT_SHARE if HOLDOUT_SHARE * measured.sum() >= needed else 0
    count = 2 if measured.sum() > 6000 else 3 if held else 4
    begin = max(0.6 if count == 2 else 0.5, min(1.3 * warmup / rows, 0.75))

    def cut(share: float) -> list[int]:
        """In each recording, the row after this share of its measured ones."""
        found = []
        for span in spans:
            known = span.start + np.flatnonzero(measured[span.start : span.stop])
            found.append(int(known[max(1, int(share * len(known)))]) if share < 1 and len(known) > 1 else span.stop)
        return [stop - (stop - at) // stride * stride for (_, stop), at in zip(spans, found, strict=True)]

    def fold(start: float, stop: float, end: float) -> Fold:
        pieces = np.array([[span.start for span in spans], cut(start), cut(stop), cut(end)])
        training = tuple(Span(span.start, at) for span, at in zip(spans, cut(start), strict=True))
        return Fold(training, origins(*pieces[:, pieces[1] < pieces[2]]))

    edges = np.linspace(begin, 1 - held, count + 1).tolist()
    folds = tuple(fold(start, stop, 1 - held) for start, stop in reversed(list(pairwise(edges))))
    holdout = fold(1 - held, 1, 1) if held else None
    holdout = holdout if holdout and len(holdout.validation.origin) else None
    return Folds(tuple(each for each in folds if len(each.validation.origin)), holdout, True)


def blocked_folds(targets: np.ndarray, spans: Sequence[Span], warmup: int) -> list[tuple[tuple[Span, ...], list[Span]]]:
    """Cross-validation, for systems that do not change with time: each fold's training spans and held-out blocks.

    Short data is cut in five, and each block is held out once. Long data gets fewer fits, on several blocks each.
    """
    usable = ~np.isnan(targets).all(axis=0)
    for span in spans:
        usable[span.start : span.start + min(warmup, span.rows // 3)] = False
    rows = np.flatnonzero(usable)
    parts, held_out = (5, [[4], [1], [3], [0], [2]])
    if len(rows) > 6000:
        parts, held_out = 10, [[9, 3], [1, 6]]
    elif len(rows) > 1500:
        parts, held_out = 4, [[3], [1], [2], [0]]
    cuts = [*rows[np.arange(parts) * len(rows) // parts].tolist(), int(rows[-1]) + 1]
    starts = np.array([span.start for span in spans])
    if max(span.rows for span in spans) <= len(rows) / (2 * parts):
        cuts[:-1] = starts[np.searchsorted(starts, cuts[:-1], side="right") - 1].tolist()
    folds = []
    for chosen in held_out:
        blocks = sorted(Span(cuts[part], cuts[part + 1]) for part in chosen)
        edges = [0, *(edge for block in blocks for edge in block), targets.shape[1]]
        between = [Span(*pair) for pair in list(pairwise(edges))[::2]]
        folds.append((tuple(map(Span, *pieces_of(between, spans, 0)[1:].tolist())), blocks))
    return folds


def pieces_of(blocks: Sequence[Span], spans: Sequence[Span], warmup: int) -> np.ndarray:
    """Return where the blocks meet the recordings after their warm-up: [recording's start, start, stop] by piece."""
    (first, last), (starts, stops) = np.array(spans).T, np.array(blocks).T
    low = np.searchsorted(last, starts, side="right")
    counts = np.maximum(np.searchsorted(first, stops) - low, 0)
    span = np.repeat(low, counts) + counting(counts)
    start = np.maximum((first + np.minimum(warmup, (last - first) // 3))[span], np.repeat(starts, counts))
    stop = np.minimum(last[span], np.repeat(stops, counts))
    return np.array([first[span], start, stop])[:, start < stop]
