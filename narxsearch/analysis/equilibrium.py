"""Where one network comes to rest in free run while its inputs are held."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.linalg import lstsq

from narxsearch.export.arrays import StepArrays, Trajectory
from narxsearch.export.step import ONE, Step

FREE_ROWS = 400
NEWTON_STEPS = 40
TOLERANCE = 1e-9


class SteadyState(NamedTuple):
    """The units' scaled values, their change in each row, and their slopes. Only an integrator ramps.

    If none was `found`, the values are those that come nearest to one.
    """

    values: np.ndarray
    ramp: np.ndarray
    slopes: np.ndarray
    found: bool

    @property
    def at_rest(self) -> bool:
        return self.found and bool(np.abs(self.ramp).max() < TOLERANCE)


class SteadyStateSolver:
    """Finds values x and ramps v for which x + v·t solves a network's equations, by Newton's method.

    Steps of least norm leave an integrator's level where it started, which is the target's training mean.
    """

    def __init__(self, step: Step) -> None:
        self.arrays = arrays = StepArrays(step, free_run=True)
        into, source, delay, weight = arrays.links
        self._weights, self._moments = np.zeros((2, 2 * arrays.units, len(arrays.index)))
        np.add.at(self._weights, (into, source), weight)
        np.add.at(self._moments, (into, source), weight * delay)

    def solve(self, held: Mapping[str, float], near: SteadyState | None = None) -> SteadyState:
        """Return the steady state for these scaled features: one `near` another, or else the one that a free run
        from the training means settles at, or else an unstable one."""
        arrays, zeros = self.arrays, np.zeros(self.arrays.units)
        signals = np.zeros(len(arrays.index))
        for signal, value in {**held, ONE: 1.0}.items():
            if signal in arrays.index:
                signals[arrays.index[signal]] = value
        constants = self._weights @ signals
        with np.errstate(all="ignore"):
            if near and (state := self._newton(constants, near.values, near.ramp)).found:
                return state
            starts = [zeros]
            if any(unit.activation != "linear" for unit in arrays.step.units):
                late = self._free_run(signals)
                settled = np.ptp(late, axis=1).max() < 1e-3
                starts = [late[:, -1], zeros] if settled else [zeros, late.mean(axis=1), late[:, -1]]
            tried = []
            for start in starts:
                tried.append(self._newton(constants, np.nan_to_num(start, posinf=0, neginf=0), zeros))
                if tried[-1].found:
                    return tried[-1]
        return tried[0]

    def _free_run(self, signals: np.ndarray) -> np.ndarray:
        """Return the units' values [unit, row] in the last quarter of a free run."""
        arrays = self.arrays
        run = Trajectory(arrays, FREE_ROWS, 1)
        for signal, index in arrays.index.items():
            run.values[run.line(signal)] = signals[index]
        run.run()
        return np.array([run.values[run.line(unit.signal)][-FREE_ROWS // 4 :, 0] for unit in arrays.step.units])

    def _newton(self, constants: np.ndarray, values: np.ndarray, ramp: np.ndarray) -> SteadyState:
        count = self.arrays.units
        weights, moments = self._weights[:, :count], self._moments[:, :count]

        def residuals(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, ramp = point.reshape(2, count)
            computed, slopes = self.arrays.activate(constants + weights @ values - moments @ ramp)
            return np.r_[values - computed, ramp - (slopes * (weights @ ramp)).reshape(-1, 2).sum(axis=1)], slopes

        point = np.r_[values, ramp]
        errors, slopes = residuals(point)
        for _ in range(NEWTON_STEPS):
            if not 1e-14 < np.abs(errors).max() < np.inf:
                break
            loop, lagged = ((slopes[:, None] * part).reshape(count, 2, count).sum(1) for part in (weights, moments))
            loop = np.eye(count) - loop
            jacobian = np.block([[loop, lagged], [np.zeros_like(loop), loop]])
            if not np.isfinite(jacobian).all():
                break
            change = lstsq(jacobian, errors, cond=1e-13, lapack_driver="gelsy")[0]
            for length in 0.5 ** np.arange(20):
                trial = residuals(point - length * change)
                if np.linalg.norm(trial[0]) < np.linalg.norm(errors):
                    point, (errors, slopes) = point - length * change, trial
                    break
            else:
                break
        return SteadyState(point[:count], point[count:], slopes, bool(np.abs(errors).max() < TOLERANCE))
