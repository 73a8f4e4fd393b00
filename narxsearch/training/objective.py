"""What every trainer minimises: the log of the squared error, plus weight decay and a penalty on instability."""

from functools import cached_property

import numpy as np

from narxsearch.models.engines.windows import Windows
from narxsearch.models.graph import Network
from narxsearch.training.prior import Prior
from narxsearch.training.signs.bounds import Bounds, weight_bounds
from narxsearch.training.stability import Stability
from narxsearch.training.training_set import TrainingSet


class Objective:
    """log(loss) + Σ precision · weight², which is the Gaussian posterior with the noise level estimated too.

    So one `decay` means the same on clean and on noisy data, and for any number of rows and windows.
    """

    def __init__(self, network: Network, training: TrainingSet, windows: Windows) -> None:
        self.engine, self.windows, self.training = training.engine(network), windows, training
        self.network = network
        self._least = np.inf
        training.curve.clear()  # Errors on other windows are not comparable.
        self.prior = Prior(network, training)
        self.stability = Stability(network, training.task)

    @cached_property
    def bounds(self) -> Bounds | None:
        """What the inputs' signs allow of each weight, if they have any."""
        return weight_bounds(self.network, self.training.signs) if self.training.signs else None

    def clipped(self, weights: np.ndarray) -> np.ndarray:
        return np.clip(weights, *self.bounds) if self.bounds else weights

    def value(self, weights: np.ndarray, loss: float | None = None) -> float:
        """Infinite where the network diverges."""
        loss = self.engine.loss(weights, self.windows) if loss is None else loss
        if not loss < np.inf:
            return np.inf
        value = float(np.log(loss + 1e-300) + self.prior.precision @ weights**2) + self.stability.value(weights)
        if value < self._least:
            self._least = value
            self.training.curve.append((loss / max(self.windows.scored, 1) / len(self.training.signals.actual)) ** 0.5)
        return value

    def gradient(self, weights: np.ndarray, windows: Windows | None = None) -> tuple[float, np.ndarray]:
        """The loss, and half the gradient of the value: on some of the windows, or on all."""
        loss, gradient = self.engine.gradient(weights, windows or self.windows)
        excess, slopes = self.stability.residuals(weights)
        with np.errstate(all="ignore"):
            return loss, gradient / (loss + 1e-300) + self.prior.precision * weights + excess @ slopes

    def gauss_newton(
        self, weights: np.ndarray, sample: Windows | None = None, learn_prior: bool = False
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The loss, and half the value's gradient and approximate Hessian. The Hessian may come from a `sample`."""
        loss, gradient, hessian = self.engine.normal_equations(weights, sample or self.windows)
        if sample:
            loss, gradient = self.engine.gradient(weights, self.windows)
        excess, slopes = self.stability.residuals(weights)
        with np.errstate(all="ignore"):
            hessian = hessian * (self.windows.scored / (sample or self.windows).scored / (loss + 1e-300))
            if learn_prior:
                self.prior.learn(weights, hessian)
            gradient = gradient / (loss + 1e-300) + self.prior.precision * weights + excess @ slopes
        hessian.flat[:: len(weights) + 1] += self.prior.precision
        return loss, gradient, hessian + slopes.T @ slopes if len(excess) else hessian
