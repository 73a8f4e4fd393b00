"""What every trainer minimises: the log of the squared error, plus weight decay."""

import numpy as np

from narxsearch.models.graph import Network
from narxsearch.models.windows import Windows
from narxsearch.models.wiring import readout_units
from narxsearch.training.lesson import Lesson

# Beside hidden units, the linear path is held more loosely: strong decay then leaves a linear model, not a constant.
LINEAR_PATH_DECAY = 0.1


def linear_path(network: Network) -> np.ndarray:
    """Which trained edges go from the bias or a tap straight to the readout."""
    readout, hidden = set(readout_units(network)), {network.first_unit + unit for unit in network.hidden}
    return np.array([edge.unit in readout and edge.source not in hidden for edge in network.trained], dtype=bool)


class Objective:
    """log(loss) + Σ precision · weight², which is the Gaussian posterior with the noise level estimated too.

    So one `decay` means the same on clean and on noisy data, and for any number of rows and windows.
    """

    def __init__(self, network: Network, lesson: Lesson, windows: Windows) -> None:
        self.engine, self.windows, self.lesson = lesson.engine(network), windows, lesson
        share = np.where(linear_path(network), LINEAR_PATH_DECAY if network.hidden else 1.0, 1.0)
        self.precision = lesson.recipe.decay * share / (lesson.rows * network.targets)

    def value(self, weights: np.ndarray, loss: float | None = None) -> float:
        """Infinite where the network diverges."""
        loss = self.engine.loss(weights, self.windows) if loss is None else loss
        return float(np.log(loss + 1e-300) + self.precision @ weights**2) if loss < np.inf else np.inf

    def gauss_newton(self, weights: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The value, and the gradient and approximate Hessian, both times half the loss."""
        loss, gradient, hessian = self.engine.normal_equations(weights, self.windows)
        with np.errstate(all="ignore"):
            ridge = loss * self.precision
            return self.value(weights, loss), gradient + ridge * weights, hessian + np.diag(ridge)
