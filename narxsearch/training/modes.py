"""Training linear states in coordinates in which they cannot become unstable."""

from collections.abc import Callable
from copy import copy

import numpy as np

from narxsearch.models.engines.engine import Engine
from narxsearch.models.engines.windows import Windows
from narxsearch.models.graph import Network
from narxsearch.models.wiring import wired_channels
from narxsearch.training.objective import Objective

# How near a reflection coefficient may start to 1, where its slope vanishes.
MARGIN = 1e-7


class Modes:
    """The poles of a network's linear units, alone or in pairs, as the tanh of free numbers.

    A pair's block [[a, b], [c, d]] is stable exactly if its reflection coefficients, the determinant and the trace over
    1 + determinant, lie between -1 and 1. The free numbers take the places of a and c. Since b and a - d only choose
    the pair's coordinates, they stay as they are.
    """

    def __init__(self, network: Network) -> None:
        first = network.first_unit
        places = {
            (edge.source - first, edge.unit): index for index, edge in enumerate(network.trained) if edge.delay == 1
        }
        states = [
            unit for unit in network.hidden if network.units[unit].activation == "linear" and (unit, unit) in places
        ]
        pairs: list[list[int]] = []
        singles = []
        for unit in states:
            partners = [other for other in states if other != unit and {(unit, other), (other, unit)} <= places.keys()]
            if not partners:
                singles.append(places[unit, unit])
            elif unit < (other := partners[0]) and not any(
                places[one, one] in pair for pair in pairs for one in (unit, other)
            ):
                pairs.append([places[unit, unit], places[other, unit], places[unit, other], places[other, other]])
        self.singles, self.pairs = np.array(singles, dtype=int), np.array(pairs, dtype=int).reshape(-1, 4).T
        self.places = np.r_[self.singles, self.pairs.ravel()]

    def free(self, weights: np.ndarray) -> np.ndarray:
        """Return the free numbers of these weights. An unstable pole is moved onto the edge."""
        a, b, c, d = weights[self.pairs]
        self._coupling, self._split = np.copysign(np.maximum(np.abs(b), 1e-6), b), (a - d) / 2
        determinant = np.clip(a * d - b * c, MARGIN - 1, 1 - MARGIN)
        free = weights.copy()
        free[self.singles] = _atanh(weights[self.singles])
        free[self.pairs] = _atanh((a + d) / (1 + determinant)), 0 * b, _atanh(determinant), 0 * b
        return free

    def weights(self, free: np.ndarray) -> np.ndarray:
        weights, reflection, determinant = free.copy(), np.tanh(free[self.pairs[0]]), np.tanh(free[self.pairs[2]])
        half = reflection * (1 + determinant) / 2
        a, d = half + self._split, half - self._split
        weights[self.singles] = np.tanh(free[self.singles])
        weights[self.pairs] = a, self._coupling, (a * d - determinant) / self._coupling, d
        return weights

    def pulled_back(self, free: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Turn derivatives [..., weight] into derivatives by the free numbers."""
        reflection, determinant = np.tanh(free[self.pairs[0]]), np.tanh(free[self.pairs[2]])
        by_a, _, by_c, by_d = (slopes[..., places] for places in self.pairs)
        by_half = by_a + by_d + by_c * reflection * (1 + determinant) / self._coupling
        found = slopes.copy()
        found[..., self.singles] *= 1 - np.tanh(free[self.singles]) ** 2
        found[..., self.pairs[0]] = by_half * (1 + determinant) / 2 * (1 - reflection**2)
        found[..., self.pairs[2]] = (by_half * reflection / 2 - by_c / self._coupling) * (1 - determinant**2)
        found[..., self.pairs[1]] = found[..., self.pairs[3]] = 0.0
        return found


def _atanh(values: np.ndarray) -> np.ndarray:
    return np.arctanh(np.clip(values, MARGIN - 1, 1 - MARGIN))


class _FreeEngine:
    """An engine whose weights are the free numbers."""

    def __init__(self, engine: Engine, modes: Modes) -> None:
        self._engine, self._modes = engine, modes

    def loss(self, weights: np.ndarray, windows: Windows) -> float:
        return self._engine.loss(self._modes.weights(weights), windows)

    def gradient(self, weights: np.ndarray, windows: Windows) -> tuple[float, np.ndarray]:
        loss, gradient = self._engine.gradient(self._modes.weights(weights), windows)
        return loss, self._modes.pulled_back(weights, gradient)

    def normal_equations(self, weights: np.ndarray, windows: Windows) -> tuple[float, np.ndarray, np.ndarray]:
        loss, gradient, hessian = self._engine.normal_equations(self._modes.weights(weights), windows)
        back = self._modes.pulled_back
        return loss, back(weights, gradient), back(weights, back(weights, hessian).T)


def with_stable_modes(
    optimise: Callable[[Objective, np.ndarray, int], np.ndarray],
    objective: Objective,
    weights: np.ndarray,
    iterations: int,
) -> np.ndarray:
    """Run the optimiser on the free numbers, and return the weights that they stand for."""
    modes = Modes(objective.network)
    if not len(modes.places) or (objective.bounds and modes.pairs.size):  # A pair's free numbers have other signs.
        return optimise(objective, weights, iterations)
    free = copy(objective)
    free.engine = _FreeEngine(objective.engine, modes)
    # The gains from errors to states are large wherever the noise is small.
    errors = wired_channels(objective.network, "error")
    gains = [index for index, edge in enumerate(objective.network.trained) if edge.source in errors]
    free.prior.loosen(np.array([*modes.places, *gains]))
    with np.errstate(all="ignore"):
        return modes.weights(optimise(free, modes.free(weights), iterations))
