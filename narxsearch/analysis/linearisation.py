"""A whole model about an operating point, in the user's units: its equilibrium and its linear response."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import signal, sparse

from narxsearch.analysis.equilibrium import SteadyState, SteadyStateSolver
from narxsearch.analysis.linear_network import MOST_STATES, LinearNetwork, System
from narxsearch.analysis.operating_point import At, OperatingPoint
from narxsearch.analysis.poles import Pole, common_poles
from narxsearch.errors import InputError
from narxsearch.export.step import feature_signals, lower, sampling_time
from narxsearch.models.ensemble import COMBINATIONS, Ensemble, Member, quantiles
from narxsearch.models.model import FittedModel
from narxsearch.series.transforms import Transform

# A direction of the state that adds less than this is neither reached nor seen.
RANK_TOLERANCE = 1e-10


def linearise(model: FittedModel, at: At | None = None) -> signal.StateSpace:
    """Return the model's free run, linearised about its equilibrium for the inputs `at`, as a discrete system.

    Its inputs are the deviations of the numeric inputs from `at`, by default their training means. Its outputs are
    those of the targets from the equilibrium. `dt` is in seconds, or in the time column's own numbers, or 1.
    """
    return Linearisation(model, at).state_space()


class Rest(NamedTuple):
    """A steady state by target, in its own units. `slope` is the derivative of that unit by the network's."""

    level: np.ndarray
    ramp: np.ndarray
    slope: np.ndarray


class _Network:
    """One member of the model, at its own steady state."""

    def __init__(self, model: FittedModel, member: Member, held: dict[str, float], inputs: list[str]) -> None:
        self.member, step = member, lower(replace(model, ensemble=Ensemble((member,))))
        self.solver = SteadyStateSolver(step)
        self._outputs = [self.solver.arrays.index[output.unit] for output in step.outputs]
        self.state = self.solver.solve(held)
        if not np.isfinite(self.state.slopes).all():
            raise InputError("The model overflows at this operating point. Choose values nearer to the data with --at.")
        self.linear = LinearNetwork(step, self.state.slopes, inputs)

    def rest(self, state: SteadyState) -> Rest:
        pairs = list(zip(self.member.transforms, state.values[self._outputs], strict=True))
        slope = np.array([_slope(transform, scaled) for transform, scaled in pairs])
        ramp = state.ramp[self._outputs] * (not state.at_rest) if state.found else np.nan
        return Rest(np.array([transform.invert(scaled) for transform, scaled in pairs]), ramp * slope, slope)

    @property
    def settles(self) -> bool:
        return self.state.at_rest and not any(pole.grows for pole in self.linear.poles)


class Linearisation:
    """Each network runs on its own estimates, so each is linearised about its own steady state. Their responses are
    summed with the derivatives of the model's combination. Arrays are [target, input], and times are in rows.

    A model without numeric inputs has instead a disturbance of each target.
    """

    def __init__(self, model: FittedModel, at: At | None = None) -> None:
        if model.table.own_scale:
            raise InputError("This model serves many series. Pick the one to linearise with --series.")
        self.model, self.point, self.dt = model, OperatingPoint(model, at), sampling_time(model)
        self._signals = feature_signals(model)
        inputs = [self._signals[model.features.index(feature)] for feature in self.point.inputs]
        self.input_names = [self.point.name(feature) for feature in self.point.inputs]
        self.input_names = self.input_names or [f"disturbance of {target}" for target in model.roles.targets]
        held = dict(zip(self._signals, self.point.scaled(), strict=True))
        # Of networks for one step ahead each, a long run hears only those for the last.
        last = max(member.step for member in model.ensemble.members)
        self.networks = [_Network(model, m, held, inputs) for m in model.ensemble.members if m.step in (0, last)]
        ensemble_weights = np.array([float(network.member.ensemble_weight) for network in self.networks])
        restless = np.array([not network.settles for network in self.networks])
        # A few networks that run away are clipped by the others for good.
        outweighed = (
            ensemble_weights[restless].sum() < (COMBINATIONS[model.ensemble.combine] - 1e-9) * ensemble_weights.sum()
        )
        self.outweighed = restless & outweighed
        self._ensemble_weights = ensemble_weights / ensemble_weights.sum()
        rests = [network.rest(network.state) for network in self.networks]
        shares, self.level, self.ramp = self._combined(rests)
        self._parts, self._weights = [], shares.mean(axis=1)
        for network, rest, share in zip(self.networks, rests, shares, strict=True):
            scales = np.array([feature.scale for feature in self.point.inputs] or np.where(rest.slope, rest.slope, 1))
            if share.any():
                self._parts.append((network.linear, share * rest.slope, 1 / scales))

    def _combined(self, rests: Sequence[Rest]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each network's share [network, target] in the model's estimate, and the model's level and ramp."""
        levels, ramps = np.array([rest.level for rest in rests]), np.array([rest.ramp for rest in rests])
        gone = self.outweighed[:, None] & (np.nan_to_num(ramps) != 0)
        ensemble_weights = np.where(self.outweighed[:, None] & ~gone, 0, self._ensemble_weights[:, None])
        ranked = np.where(gone, np.copysign(np.inf, ramps), levels)
        columns = zip(ranked.T, (ensemble_weights / ensemble_weights.sum(axis=0)).T, strict=True)
        shares = np.array([_clipped_shares(*column, self.model.ensemble.combine) for column in columns]).T
        level, ramp = ((np.where(shares > 0, part, 0) * shares).sum(axis=0) for part in (levels, ramps))
        return shares, level, ramp

    @cached_property
    def poles(self) -> list[Pole]:
        """The poles that matter, slowest first."""
        return common_poles([network.linear.poles for network in self.networks], self._weights.tolist())

    @cached_property
    def gain(self) -> tuple[np.ndarray, np.ndarray]:
        """The count n of integrators, and the steady change of the target for a unit step, in each row^n."""
        parts = [
            (order * (outputs != 0)[:, None], value * np.outer(outputs, inputs))
            for linear, outputs, inputs in self._parts
            for order, value in [linear.near_one()]
        ]
        highest = np.max([order for order, _ in parts], axis=0)
        return highest, np.sum([value * (order == highest) for order, value in parts], axis=0)

    @cached_property
    def dead_rows(self) -> np.ndarray:
        """The rows from a step until the target starts to respond; NaN where it never does."""
        return self.system.dead_rows(max(linear.longest_tap for linear, _, _ in self._parts))

    @cached_property
    def system(self) -> System:
        """All networks side by side."""
        parts = [(linear.system, outputs[:, None], inputs) for linear, outputs, inputs in self._parts]
        return System(
            sparse.csr_array(sparse.block_diag([system.a for system, _, _ in parts])),
            np.vstack([system.b * inputs for system, _, inputs in parts]),
            np.hstack([outputs * system.c for system, outputs, _ in parts]),
            np.sum([outputs * system.d * inputs for system, outputs, inputs in parts], axis=0),
        )

    def frequency_response(self, angles: np.ndarray) -> np.ndarray:
        """Return the response [angle, target, input] at these radians a row."""
        parts = [(linear, np.outer(outputs, inputs)) for linear, outputs, inputs in self._parts]
        return np.array([sum(linear.transfer(z) * units for linear, units in parts) for z in np.exp(1j * angles)])

    def static_curve(self, place: int, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the level and the ramp [value, target] with input `place` at each of these values, following the
        steady state outward from the operating point. They are NaN where there is none."""
        feature = self.point.inputs[place]
        held = dict(zip(self._signals, self.point.scaled(), strict=True))
        name = self._signals[self.model.features.index(feature)]
        scaled = (values - feature.mean) / feature.scale
        levels, ramps = np.full((2, len(values), len(self.level)), np.nan)
        for side in (scaled >= held[name], scaled < held[name]):
            states = [network.state for network in self.networks]
            for index in sorted(np.flatnonzero(side), key=lambda index: abs(scaled[index] - held[name])):
                moved = held | {name: scaled[index]}
                states = [net.solver.solve(moved, near) for net, near in zip(self.networks, states, strict=True)]
                rests = [network.rest(state) for network, state in zip(self.networks, states, strict=True)]
                _, level, ramps[index] = self._combined(rests)
                levels[index] = np.where(np.isnan(ramps[index]), np.nan, level)
        return levels, ramps

    def state_space(self) -> signal.StateSpace:
        """Return the system without the states that no input reaches or no output shows."""
        a, b, c, d = self.system
        if len(b) > MOST_STATES:
            raise InputError(
                f"Linearised, this model has {len(b):,} states; the limit is {MOST_STATES:,}. Use a smaller one."
            )
        dense = a.toarray()
        if (basis := _reached(dense, b)).shape[1] < len(b):
            dense, b, c = basis.T @ dense @ basis, basis.T @ b, c @ basis
        if (basis := _reached(dense.T, c.T)).shape[1] < len(b):
            dense, b, c = basis.T @ dense @ basis, basis.T @ b, c @ basis
        if not len(b):  # SciPy cannot simulate a system without a state.
            dense, b, c = np.zeros((1, 1)), np.zeros((1, d.shape[1])), np.zeros((len(d), 1))
        return signal.StateSpace(dense, b, c, d, dt=self.dt)


def _slope(transform: Transform, scaled: float) -> float:
    """Return the derivative of `transform.invert`."""
    level = float(transform.invert(np.array(scaled)))
    slopes = {"none": 1.0, "log": level, "sqrt": 2 * abs(level) ** 0.5, "asinh": float(np.cosh(scaled))}
    return transform.scale * slopes[transform.kind]


def _clipped_shares(levels: np.ndarray, ensemble_weights: np.ndarray, combine: str) -> np.ndarray:
    """Return the derivatives of the combination: a clipped network's weight goes to the one that it is clipped to."""
    if combine == "mean":
        return ensemble_weights
    order = np.argsort(levels, kind="stable")
    low, high = np.searchsorted(ensemble_weights[order].cumsum(), quantiles(combine))
    return np.bincount(order[np.arange(len(order)).clip(low, high)], ensemble_weights[order], len(order))


def _reached(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis [state, direction] of the span of b, ab, a²b and so on, by Arnoldi's method."""
    basis, count = np.zeros_like(a), 0
    waiting = [column / np.linalg.norm(column) for column in b.T if column.any()]
    while waiting and count < len(a):
        direction = waiting.pop(0)
        for _ in range(2):
            direction = direction - (basis[:count] @ direction) @ basis[:count]
        if (length := np.linalg.norm(direction)) > RANK_TOLERANCE:
            basis[count] = direction / length
            waiting.append(a @ basis[count])
            count += 1
    return basis[:count].T
