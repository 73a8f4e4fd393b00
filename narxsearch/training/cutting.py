"""Cutting the rows of a training set into windows."""

import math

import numpy as np

from narxsearch.models.engines.windows import LANES, Windows
from narxsearch.models.graph import Network
from narxsearch.models.wiring import wired_channels
from narxsearch.series.recordings import Span

# Closed-loop windows overlap so that each row is seen about this often, and short data until this many rows are.
OVERLAP, FEWEST_ROWS = 2, 1200
RECENT_ROWS = MEASURED_EVERY = 8


def cut_windows(
    network: Network,
    actual: np.ndarray,
    spans: tuple[Span, ...],
    horizon: int | None,
    lead: int,
    length: int,
    rows: int,
    overlap: int,
    rng: np.random.Generator,
) -> Windows:
    """Return windows of `length` steps in closed loop over the spans, sampled down to about `rows` rows."""
    first, stop = np.array(spans).T
    from_rest = lead == 0
    # Rows whose taps reach before their span would be learnt from padding.
    begin = first if from_rest else first + np.minimum(network.depth, (stop - first) // 3)
    begin = np.maximum(
        begin, first + np.minimum(network.settling + 1, 3 * (stop - first) // 4) * (network.settling > 0)
    )
    washout = network.washout(None if horizon else lead)
    total = int((stop - begin).sum())
    if length == 1:
        # From one start alone, a forecaster may learn a state that never falls in step from any other.
        whole = from_rest or (not horizon and total <= LANES * washout)
        settling = np.minimum(washout, (stop - begin) // 32) if horizon and not from_rest else 0
        span, origin, end = _chunks(begin + settling, stop, washout, whole)
        blind = end
    elif from_rest:
        span, origin, blind, end = np.arange(len(first)), first, first, np.minimum(first + length, stop)
    elif not horizon and length >= (stop - first).max():
        span, end = np.arange(len(first)), stop
        origin = blind = np.maximum(begin, first + np.minimum(lead, (stop - first) // 3))
    else:
        wanted = min(max(overlap * total, FEWEST_ROWS) / length, rows / (length + washout / 2))
        settled = begin + np.minimum(washout, (stop - begin) // 8)
        span, origin = _origins(settled, stop, length, max(1, round(wanted / LANES)) * LANES, rng)
        blind, end = origin, np.minimum(origin + length, stop[span])
    if not horizon and length > 1 and wired_channels(network, "error"):
        # Trained on short warm-ups alone, a state estimator may be unstable. So some windows are measured throughout.
        if len(origin) < MEASURED_EVERY:
            span, origin, blind, end = (np.r_[part[-1], part] for part in (span, origin, blind, end))
        blind = np.where(np.arange(len(origin)) % MEASURED_EVERY, blind, end)
    start = _before_gaps(actual, origin - washout, begin[span], min(network.depth, RECENT_ROWS))
    windows = Windows(first[span], start, blind, origin, end)
    kept = math.ceil(len(windows) * rows / windows.scored / LANES) * LANES
    if kept >= len(windows):
        return windows
    return windows.take(np.sort(rng.choice(len(windows), kept, replace=False)))


def _before_gaps(actual: np.ndarray, start: np.ndarray, least: np.ndarray, recent: int) -> np.ndarray:
    """Begin earlier where the last rows of history hold a gap, so that an estimate fills it and not a stale value."""
    start = np.maximum(start, least)
    for _ in range(3 * recent):
        rows = np.maximum(start[:, None] - np.arange(1, recent + 1), least[:, None])
        stale = np.isnan(actual[:, rows]).any(axis=(0, 2)) & (start > least)
        if not stale.any():
            break
        start = start - stale
    return start


def _chunks(begin: np.ndarray, stop: np.ndarray, washout: int, whole: bool) -> tuple[np.ndarray, ...]:
    """Cut the spans into pieces that fill whole vectors: each piece's span, first row and end."""
    total = int((stop - begin).sum())
    count = LANES * math.ceil(total / (LANES * max(64, 4 * washout)))
    size = total if whole else math.ceil(total / max(count - len(begin) + 1, count // 2))
    span = np.repeat(np.arange(len(begin)), -((begin - stop) // size))
    origin = begin[span] + size * (np.arange(len(span)) - np.searchsorted(span, span))
    return span, origin, np.minimum(origin + size, stop[span])


def _origins(
    begin: np.ndarray, stop: np.ndarray, length: int, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Origins spread over the spans: evenly, to cover all rows, but jittered, to fall on every phase of a season."""
    room = np.maximum(stop - begin - length // 2, (stop - begin + 1) // 2)
    ends = np.cumsum(room)
    if count >= ends[-1]:
        places = np.arange(ends[-1])
    else:
        places = ((np.arange(count) + rng.random(count)) * ends[-1] / count).astype(int)
    span = np.searchsorted(ends, places, side="right")
    return span, begin[span] + places - (ends - room)[span]
