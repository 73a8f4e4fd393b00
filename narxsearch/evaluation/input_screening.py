"""Which inputs earn a place in a forecast, by a regression that already knows the target's own past.

A persistent input matches any persistent target for a while. So an input is first prewhitened (Box and Jenkins):
only its innovations count, and those of a random walk explain nothing. Their gain must hold on later rows too.
"""

from collections.abc import Sequence
from itertools import chain, pairwise

import numpy as np
from scipy.special import chdtrc, fdtrc

from narxsearch.evaluation.problem import Problem
from narxsearch.models.graph import Tap
from narxsearch.series.transforms import KINDS

MOST_ROWS, OWN_LAGS, BLOCKS = 6000, 6, 5
# An input is persistent if its correlation with its last value is above this. The folds judge any other.
PERSISTENT = 0.8
# How seldom chance may give a persistent input's gain.
SIGNIFICANCE = 0.004
# By the test that allows for uneven noise: the level that the gain must reach, and that which leaves no doubt.
ROBUST_SIGNIFICANCE, BEYOND_DOUBT = 0.05, 1e-5
# Delays that were picked from many have no such test. Their gain on later rows must be this many standard errors.
PICKED_GAIN = 3.0


def useful_inputs(problem: Problem, seasons: Sequence[int], picked: Sequence[Tap]) -> set[int]:
    """Return the input channels to keep. `picked` are the taps that forward regression found. Columns go whole."""
    columns: dict[int, list[int]] = {}
    for channel, feature in enumerate(problem.features, 1):
        if feature.is_input:
            columns.setdefault(feature.column, []).append(channel)
    kept: set[int] = set()
    for transform in dict.fromkeys(("none", [kind for kind in KINDS if kind in problem.transforms][-1])):
        for target in range(len(problem.targets)):
            if len(kept) < len(columns):
                kept |= _useful_for(problem, transform, target, columns, seasons, picked)
    return {channel for column in kept for channel in columns[column]}


def _useful_for(
    problem: Problem,
    transform: str,
    target: int,
    columns: dict[int, list[int]],
    seasons: Sequence[int],
    picked: Sequence[Tap],
) -> set[int]:
    history, actual, *_ = problem.signals(transform)
    own, spans = len(problem.features) + 1 + target, problem.analysed_spans
    available = sum(span.rows for span in spans)
    lags = [*range(1, min(OWN_LAGS, 1 + available // 30) + 1), *(s + k for s in seasons for k in (0, 1))]
    rows = np.concatenate([np.arange(span.start + min(max(lags), span.rows // 3), span.stop) for span in spans])
    rows = rows[~np.isnan(actual[target, rows])][-MOST_ROWS:]
    starts = np.array([span.start for span in spans])
    first = starts[np.searchsorted(starts, rows, side="right") - 1]

    def read(channel: int, delay: int) -> np.ndarray:
        return history[channel, np.maximum(rows - delay, first)]

    base = [np.ones(len(rows)), rows / max(rows.max(initial=1), 1), *(read(own, lag) for lag in lags)]
    calendar = [channel for channel, feature in enumerate(problem.features, 1) if not feature.is_input]
    base += [read(channel, 0) for channel in calendar[: len(rows) // 8]]

    sums = np.r_[0.0, history[own].cumsum()]
    base += [(sums[rows] - sums[np.maximum(rows - span, first)]) / span for span in (14, 56) if 10 * span < len(rows)]

    memory = {c: _memory(read(c, 0), read(c, 1)) for c in chain(*columns.values())}

    def term_sets(channels: list[int]) -> list[tuple[list[np.ndarray], float | None]]:
        """Sets of terms for one column, each with its significance level; None where the delays were picked."""
        least = problem.shortest_delay(channels[0])

        def innovations(*delays: int, power: int = 1) -> list[np.ndarray]:
            return [
                read(c, least + d) ** power - memory[c] * read(c, least + d + 1) ** power
                for c in channels
                for d in delays
            ]

        interactions = [value * read(own, lag) for value in innovations(0) for lag in (1, *seasons)]
        taps = [read(*tap) for tap in picked if tap.channel in channels][:4]
        return [
            (innovations(0), SIGNIFICANCE),
            (innovations(0, 1) + innovations(0, power=2), SIGNIFICANCE / 4),
            (innovations(0, 1, 2, 3, 4) + innovations(0, 1, power=2) + interactions, SIGNIFICANCE / 4),
            (taps + [tap**2 for tap in taps], None),
        ]

    kept = {column for column, channels in columns.items() if max(memory[c] for c in channels) <= PERSISTENT}
    options = {column: term_sets(channels) for column, channels in columns.items()}
    while len(rows) > 2 * len(base):
        before = _Regression(base, actual[target, rows])
        gains = [
            (gain, column, terms)
            for column in sorted(columns.keys() - kept)
            for terms, level in options[column]
            if terms and (gain := _Regression(base + terms, actual[target, rows]).gain_over(before, level))
        ]
        if not gains:
            break
        _, column, terms = max(gains, key=lambda entry: entry[0])
        kept.add(column)
        base = base + terms
    return kept


def _memory(values: np.ndarray, before: np.ndarray) -> float:
    """The slope of a series on its last value. A flag is never persistent, however long it stays raised."""
    if len(np.unique(values)) <= 2:
        return 0.0
    slope = float(np.cov(values, before)[0, 1] / (before.var(ddof=1) + 1e-12))
    return slope + (1 + 3 * slope) / len(values)  # Kendall's correction: a short random walk seems to revert.


class _Regression:
    """Least squares on all rows, and forward in time over their later half."""

    def __init__(self, terms: list[np.ndarray], wanted: np.ndarray) -> None:
        table = np.array([*terms, wanted])
        cuts = np.linspace(len(wanted) // 2, len(wanted), BLOCKS + 1).astype(int)
        products, later = table[:, : cuts[0]] @ table[:, : cuts[0]].T, []
        ridge = np.eye(len(terms))
        for start, stop in pairwise(cuts):
            block = table[:, start:stop]
            later.append(block[-1] - np.linalg.solve(products[:-1, :-1] + 1e-3 * ridge, products[:-1, -1]) @ block[:-1])
            products = products + block @ block.T
        weights, _, self.rank, _ = np.linalg.lstsq(products[:-1, :-1], products[:-1, -1], rcond=1e-11)
        self.terms, self.residuals = table[:-1], wanted - weights @ table[:-1]
        self.later = np.concatenate(later) ** 2

    def gain_over(self, plain: "_Regression", level: float | None) -> float:
        """The share by which the squared error falls, or 0 if that could be chance."""
        added, free, saved = self.rank - plain.rank, len(self.residuals) - self.rank, plain.later - self.later
        gain = float(plain.residuals @ plain.residuals / (self.residuals @ self.residuals + 1e-12) - 1)
        if added < 1 or free < 4 or gain <= 0:
            return 0.0
        chance = fdtrc(added, free, gain * free / added)
        if level is None:
            return gain * (chance < SIGNIFICANCE and saved.mean() > PICKED_GAIN * saved.std() / len(saved) ** 0.5)
        if chance >= level:
            return 0.0
        robust = chdtrc(added, self._score_statistic(plain))
        return gain * (robust < BEYOND_DOUBT or (saved.mean() > 0 and robust < ROBUST_SIGNIFICANCE))

    def _score_statistic(self, plain: "_Regression") -> float:
        """Wooldridge's heteroskedasticity-robust Lagrange multiplier, for the terms that `plain` lacks."""
        old, new = plain.terms, self.terms[len(plain.terms) :]
        scores = (new - np.linalg.lstsq(old @ old.T, old @ new.T, rcond=1e-11)[0].T @ old) * plain.residuals
        total = scores.sum(axis=1)
        return float(total @ np.linalg.lstsq(scores @ scores.T, total, rcond=1e-11)[0])
