"""Splits of the rows into those that a fit learns from, and those that score it on the user's task."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from narxsearch.models.ensemble import Origins
from narxsearch.series.recordings import Span

# Predictions that a fold scores, about. More would cost time and tell no more.
MOST_SCORED = 16_000
# The last rows, which steer no search, if they are this many and hold this many forecasts end to end.
HOLDOUT_SHARE, FEWEST_HELD_ROWS, FEWEST_HELD_FORECASTS = 0.125, 60, 8


class Fold(NamedTuple):
    """Rows to train on and origins to score. Each training span counts as a recording, so no scored row is read."""

    training: tuple[Span, ...]
    validation: Origins


def forward_folds(
    targets: np.ndarray, spans: Sequence[Span], horizon: int | None, lead: int
) -> tuple[tuple[Fold, ...], Fold | None]:
    """Rolling origins in the later half of each recording: the folds, the latest first, and the holdout after them.

    Each fold trains on all rows before its block. Its forecasts may run on into the next block, but not into the
    holdout, which exists where it can hold enough forecasts to judge by.
    """
    rows = max(span.rows for span in spans)
    measured = ~np.isnan(targets).all(axis=0)
    held = (
        HOLDOUT_SHARE
        if HOLDOUT_SHARE * measured.sum() >= max(FEWEST_HELD_ROWS, FEWEST_HELD_FORECASTS * (horizon or lead))
        else 0
    )
    count = 2 if measured.sum() > 6000 else 3 if held else 4
    begin = max(0.6 if count == 2 else 0.5, min(1.3 * lead / rows, 0.75))

    def cut(share: float) -> list[int]:
        """In each recording, the row after this share of its measured ones."""
        found = []
        for span in spans:
            known = span.start + np.flatnonzero(measured[span.start : span.stop])
            found.append(int(known[max(1, int(share * len(known)))]) if share < 1 and len(known) > 1 else span.stop)
        return found

    def fold(start: float, stop: float, end: float) -> Fold:
        pieces = [piece for piece in zip(spans, cut(start), cut(stop), cut(end), strict=True) if piece[1] < piece[2]]
        training = tuple(Span(span.start, at) for span, at in zip(spans, cut(start), strict=True))
        if horizon is None:
            return Fold(training, origins_in([Span(at, after) for _, at, after, _ in pieces], spans, None, lead))
        stride = _stride(sum(after - at for _, at, after, _ in pieces), horizon)
        found = []
        for span, at, after, last in pieces:
            origin = np.arange(at, max(min(after, last - horizon // 2), at + 1), stride)
            found.append([np.full_like(origin, span.start), origin, np.minimum(origin + horizon, last)])
        return Fold(training, Origins(*np.hstack(found)))

    edges = np.linspace(begin, 1 - held, count + 1).tolist()
    folds = tuple(fold(start, stop, 1 - held) for start, stop in reversed(list(pairwise(edges))))
    return folds, fold(1 - held, 1, 1) if held else None


def blocked_folds(targets: np.ndarray, spans: Sequence[Span], horizon: int | None, lead: int) -> tuple[Fold, ...]:
    """Cross-validation, for systems that do not change with time.

    Short data is cut in five, and each block is held out once. Long data gets fewer fits, on several blocks each.
    """
    usable = ~np.isnan(targets).all(axis=0)
    for span in spans:
        usable[span.start : span.start + min(lead, span.rows // 3)] = False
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
        training = tuple(piece for span in spans for piece in _overlaps(span, between))
        folds.append(Fold(training, origins_in(blocks, spans, horizon, lead)))
    return tuple(folds)


def origins_in(blocks: Sequence[Span], spans: Sequence[Span], horizon: int | None, lead: int) -> Origins:
    """Return the task within the blocks: forecasts from many origins, or one free run after `lead` measured rows."""
    pieces = [
        (span, piece)
        for span in spans
        for piece in _overlaps(Span(span.start + min(lead, span.rows // 3), span.stop), blocks)
    ]
    if horizon is None:
        longest = max(4 * MOST_SCORED // len(pieces), 100)
        runs = [(max(span.start, at - lead), at, min(stop, at + longest)) for span, (at, stop) in pieces]
        return Origins(*np.array(runs).T)
    stride = _stride(sum(piece.rows for _, piece in pieces), horizon)
    found = []
    for span, piece in pieces:
        last = piece.stop - horizon if piece.rows >= 2 * horizon else piece.start + piece.rows // 2
        origin = np.arange(piece.start, last + 1, stride)
        found.append([np.full_like(origin, span.start), origin, np.minimum(origin + horizon, piece.stop)])
    return Origins(*np.hstack(found))


def _stride(rows: int, horizon: int) -> int:
    stride = math.ceil(rows * horizon / MOST_SCORED)
    while math.gcd(stride, 2 * 3 * 5 * 7) > 1:  # So that origins fall on every hour and weekday.
        stride += 1
    return stride


def _overlaps(span: Span, others: Sequence[Span]) -> list[Span]:
    pieces = (Span(max(span.start, other.start), min(span.stop, other.stop)) for other in others)
    return [piece for piece in pieces if piece.rows > 0]
