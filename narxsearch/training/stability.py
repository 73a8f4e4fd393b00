"""A penalty that keeps a network's linear feedback stable.

A network of bounded units whose linear path is stable can never diverge. Left alone, training often ends
with an unstable path that the hidden units hold in check, but only within the range of the rows.
"""

import math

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
        self._latest = b"", 0.0

    def _companion(self, weights: np.ndarray) -> np.ndarray:
        cells = np.bincount(self._row * len(self._shift) + self._column, weights[self._weight], self._shift.size)
        return np.asarray(self._shift + cells.reshape(self._shift.shape))

    def value(self, weights: np.ndarray) -> float:
        if not self.applies:
            return 0.0
        if (key := weights.tobytes()) != self._latest[0]:  # The value and the gradient ask about the same weights.
            matrix = self._companion(weights)
            real, imaginary = dgeev(matrix, compute_vl=0, compute_vr=0)[:2] if math.isfinite(matrix.sum()) else (0, 0)
            logs = np.log(np.maximum(np.hypot(real, imaginary), 1.0))
            self._latest = key, STIFFNESS * float(np.dot(logs, logs))
        return self._latest[1]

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
