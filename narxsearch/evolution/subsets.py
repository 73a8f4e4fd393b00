"""Sparse least squares from the normal equations: forward selection and backward elimination, in a beam."""

from typing import NamedTuple

import numpy as np

BEAM = 24
# Columns that have a combination this near to 0 are dependent, and would add nothing but rounding errors.
COLLINEAR = 1e-10


class LeastSquares(NamedTuple):
    """XᵀX, Xᵀz and zᵀz."""

    gram: np.ndarray
    moment: np.ndarray
    squares: float

    def normalised(self) -> tuple["LeastSquares", np.ndarray]:
        """Return the equations of columns of length 1, and the lengths that they had."""
        lengths = np.sqrt(self.gram.diagonal()) + 1e-150
        gram = self.gram / lengths / lengths[:, None] + 0.01 * COLLINEAR * np.eye(len(lengths))
        return LeastSquares(gram, self.moment / lengths, self.squares), lengths

    def among(self, columns: list[int]) -> "LeastSquares":
        return LeastSquares(self.gram[np.ix_(columns, columns)], self.moment[columns], self.squares)

    def solution(self) -> np.ndarray:
        scaled, lengths = self.normalised()
        return np.asarray(np.linalg.solve(scaled.gram, scaled.moment) / lengths)


def subsets(equations: LeastSquares, penalties: np.ndarray, most: int) -> dict[tuple[int, ...], float]:
    """Return good subsets of up to `most` columns, each with the logarithm of its residual's length.

    Subsets of one size compete on that plus their columns' `penalties`. The sizes are passed up, down and up
    again, so that an early choice can be swapped for a better one.
    """
    (gram, moment, squares), _ = equations.normalised()
    most, floor = min(most, len(moment)), 0.01 * COLLINEAR * squares + 1e-300
    found: list[dict[tuple[int, ...], float]] = [{(): np.log(squares + floor) / 2}, *({} for _ in range(most))]
    upward = [(size, 1) for size in range(most)]
    passed = set()
    for size, step in (*upward, *((size, -1) for size in range(most, 1, -1)), *upward):
        ranked = sorted(found[size], key=lambda subset: found[size][subset] + penalties[list(subset)].sum())
        if not (beam := [subset for subset in ranked[:BEAM] if (subset, step) not in passed]):
            continue
        passed |= {(subset, step) for subset in beam}
        chosen = np.array(beam, dtype=int).reshape(len(beam), size)
        # It makes the chosen columns orthonormal. A plain inverse would lose twice as many digits.
        whitening = np.linalg.inv(np.linalg.cholesky(gram[chosen[:, :, None], chosen[:, None]]))
        fitted, back = whitening @ moment[chosen][..., None], whitening.transpose(0, 2, 1)
        left = squares - (fitted**2).sum(axis=1)
        if step < 0:
            left, change = left + (back @ fitted)[..., 0] ** 2 / (back**2).sum(axis=2), -penalties[chosen]
        else:
            across = whitening @ gram[chosen]
            new = 1 - (across**2).sum(axis=1)
            gains = (moment - (fitted * across).sum(axis=1)) ** 2 / np.maximum(new, COLLINEAR)
            independent = new > COLLINEAR * (1 + ((back @ across) ** 2).sum(axis=1))
            np.put_along_axis(independent, chosen, False, axis=1)
            left, change = np.where(independent, left - gains, np.inf), penalties
        logs = np.log(np.maximum(left, floor)) / 2
        costs = logs + change + penalties[chosen].sum(axis=1, keepdims=True)
        best = np.argpartition(costs, min(2 * BEAM, costs.size - 1), axis=None)[: 2 * BEAM]
        for row, place in zip(*np.unravel_index(best, costs.shape), strict=True):
            if np.isfinite(logs[row, place]):
                subset = set(beam[row]) ^ {int(place if step > 0 else chosen[row, place])}
                found[size + step][tuple(sorted(subset))] = float(logs[row, place])
    return {subset: log for level in found[1:] for subset, log in level.items()}
