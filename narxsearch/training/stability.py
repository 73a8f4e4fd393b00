"""A penalty that keeps a network's linear feedback stable.

A network of bounded units whose linear path is stable can never diverge. Left alone, training often ends
with an unstable path that the hidden units hold in check, but only within the range of the rows.
"""

import numpy as np
from scipy.linalg.lapack import dgeev

from narxsearch.models.graph import Network
from narxsearch.models.wiring import companion_cells, fed_back
from narxsearch.tasks.task import Task

# A pole at 1.005 costs as much as a tenth more squared error.
STIFFNESS = 4000.0
# Poles cost the cube of this to find.
MOST_POLES = 48


class Stability:
    """STIFFNESS · Σ log²|pole|, over the poles of the linear path that lie outside the unit circle."""

    def __init__(self, network: Network, task: Task) -> None:
        targets = network.targets
        self._weight, self._row, self._column = companion_cells(network, fed_back(network))
        poles = (int(self._column.max(initial=0)) // targets + 1) * targets
        # A forecast has an end, and a series may grow or, like a chaotic one, be unstable about its mean.
        self.applies = bool(not task.measured and len(self._weight) and poles <= MOST_POLES)
        self._shift = np.eye(poles * self.applies, k=-targets)

    def _companion(self, weights: np.ndarray) -> np.ndarray:
        matrix = self._shift.copy()
        np.add.at(matrix, (self._row, self._column), np.nan_to_num(weights[self._weight], posinf=0, neginf=0))
        return matrix

    def value(self, weights: np.ndarray) -> float:
        if not self.applies:
            return 0.0
        real, imaginary = dgeev(self._companion(weights), compute_vl=0, compute_vr=0)[:2]
        return STIFFNESS * float(np.square(np.log(np.maximum(np.hypot(real, imaginary), 1.0))).sum())

    def residuals(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The terms whose squares sum to the value, and their derivatives [term, weight]."""
        if not self.value(weights):
            return np.zeros(0), np.zeros((0, len(weights)))
        poles, right = np.linalg.eig(self._companion(weights))
        outside = np.abs(poles) > 1
        left = np.linalg.pinv(right)[outside]
        slopes = np.zeros((len(left), len(weights)))
        slopes[:, self._weight] = (left[:, self._row] * right[self._column][:, outside].T / poles[outside, None]).real
        return STIFFNESS**0.5 * np.log(np.abs(poles[outside])), STIFFNESS**0.5 * slopes
