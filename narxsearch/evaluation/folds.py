"""Blocks of rows in time order, each held out from one fit to score it on the user's task."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from narxsearch.models.ensemble import Origins
from narxsearch.series.recordings import Span

# Predictions that a fold scores, about. More would cost time and tell no more.
MOST_SCORED = 16_000


class Fold(NamedTuple):
    """Each training span is treated as a recording of its own, so no validation row reaches the weights."""

    training: tuple[Span, ...]
    validation: Origins


def make_folds(targets: np.ndarray, spans: Sequence[Span], horizon: int | None, lead: int) -> tuple[Fold, ...]:
    """Short data is cut in five, and each block is held out once. Long data gets fewer fits, on several blocks each."""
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
    """The user's task within the blocks: forecasts from many origins, or one free run after `lead` measured rows."""
    pieces = [
        (span, piece)
        for span in spans
        for piece in _overlaps(Span(span.start + min(lead, span.rows // 3), span.stop), blocks)
    ]
    if horizon is None:
        longest = max(4 * MOST_SCORED // len(pieces), 100)
        runs = [(max(span.start, at - lead), at, min(stop, at + longest)) for span, (at, stop) in pieces]
        return Origins(*np.array(runs).T)
    stride = math.ceil(sum(piece.rows for _, piece in pieces) * horizon / MOST_SCORED)
    while math.gcd(stride, 2 * 3 * 5 * 7) > 1:  # So that origins fall on every hour and weekday.
        stride += 1
    found = []
    for span, piece in pieces:
        last = piece.stop - horizon if piece.rows >= 2 * horizon else piece.start + piece.rows // 2
        origin = np.arange(piece.start, last + 1, stride)
        found.append([np.full_like(origin, span.start), origin, np.minimum(origin + horizon, piece.stop)])
    return Origins(*np.hstack(found))


def _overlaps(span: Span, others: Sequence[Span]) -> list[Span]:
    pieces = (Span(max(span.start, other.start), min(span.stop, other.stop)) for other in others)
    return [piece for piece in pieces if piece.rows > 0]
