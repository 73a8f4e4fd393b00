"""Which delayed values matter, by forward regression on them, their powers and their products."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from narxsearch.series.recordings import Span

MOST_ROWS, MOST_CELLS = 3000, 4_000_000
MOST_TERMS = 24
# Products are formed among this many regressors: those that linear terms chose, then those of the shortest delay.
MOST_FACTORS = 64

Regressor = tuple[int, int]  # a row of the signals, and a delay


def screen(
    signals: np.ndarray, wanted: np.ndarray, spans: Sequence[Span], regressors: Sequence[Regressor]
) -> tuple[list[Regressor], list[Regressor]]:
    """The regressors that predict `wanted` one step ahead, strongest first: by linear terms, and by all terms."""
    longest = max(delay for _, delay in regressors)
    rows = np.concatenate(
        [np.arange(min(span.start + longest, span.stop - span.rows // 2), span.stop) for span in spans]
    )
    first = np.array([span.start for span in spans])
    rows = rows[~np.isnan(wanted[rows])]
    rows = _spread(rows, min(MOST_ROWS, MOST_CELLS // len(regressors)))
    if len(rows) < 8:
        return [], []
    first = first[np.searchsorted(first, rows, side="right") - 1]
    columns = np.array([signals[row, np.maximum(rows - delay, first)] for row, delay in regressors])
    linear = forward_selection(columns, wanted[rows])

    by_delay = sorted(range(len(regressors)), key=lambda index: regressors[index][1])
    factors = list(dict.fromkeys([*linear, *by_delay]))[:MOST_FACTORS]
    terms: list[tuple[int, ...]] = [(index,) for index in range(len(regressors))]
    terms += [(index,) * power for index in factors for power in (2, 3)] + list(combinations(factors, 2))
    few = _spread(np.arange(len(rows)), MOST_CELLS // len(terms))
    columns = columns[:, few]
    chosen = forward_selection(np.array([columns[list(term)].prod(axis=0) for term in terms]), wanted[rows[few]])
    curved = dict.fromkeys(index for term in chosen for index in terms[term])
    return [regressors[index] for index in linear], [regressors[index] for index in curved]


def forward_selection(columns: np.ndarray, wanted: np.ndarray) -> list[int]:
    """Orthogonal least squares over the rows of `columns`, for as long as the best gain is more than chance gives."""
    columns = columns - columns.mean(axis=1, keepdims=True)
    residual = wanted - wanted.mean()
    whole = np.einsum("ij,ij->i", columns, columns)
    left, products, floor = whole.copy(), columns @ residual, 1e-12 * (residual @ residual)
    chance = 2 * np.log(len(columns)) + 2
    basis = np.empty((0, len(wanted)))
    chosen: list[int] = []
    while len(chosen) < min(MOST_TERMS, len(wanted) // 4) and residual @ residual > floor:
        gains = np.where(left > 1e-10 * whole, products**2 / np.maximum(left, 1e-300), 0.0)
        best = int(gains.argmax())
        if gains[best] * len(wanted) <= chance * (residual @ residual - gains[best]):
            break
        direction = columns[best] - (basis @ columns[best]) @ basis
        direction /= np.linalg.norm(direction)
        along, explained = columns @ direction, direction @ residual
        left, products, residual = left - along**2, products - along * explained, residual - explained * direction
        basis = np.vstack([basis, direction])
        chosen.append(best)
    return _without_stand_ins(columns, wanted - wanted.mean(), chosen, chance)


def _without_stand_ins(columns: np.ndarray, wanted: np.ndarray, chosen: list[int], chance: float) -> list[int]:
    """An early choice often only stood in for later ones."""
    while len(chosen) > 1:
        inverse = np.linalg.pinv(columns[chosen].T)
        coefficients = inverse @ wanted
        variance = np.mean((wanted - coefficients @ columns[chosen]) ** 2)
        losses = coefficients**2 / np.einsum("ij,ij->i", inverse, inverse)
        if losses.min() > chance * variance:
            break
        chosen = [index for index in chosen if index != chosen[int(losses.argmin())]]
    return chosen


def _spread(rows: np.ndarray, count: int) -> np.ndarray:
    """At most `count` rows, at random so that no season is favoured, but always the same."""
    return rows if len(rows) <= count else np.sort(np.random.default_rng(0).choice(rows, count, replace=False))
