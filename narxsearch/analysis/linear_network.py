"""One network with each unit replaced by its tangent: a linear system in scaled units and rows."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from narxsearch.analysis.poles import MARGIN, Pole
from narxsearch.errors import InputError
from narxsearch.export.arrays import StepArrays
from narxsearch.export.step import Step

# Poles cost the cube of this to find.
MOST_STATES = 3_000
# A mode matters if it is this share of the response at its corner frequency. One that never decays always does.
LEAST_SHARE, LEAST_LASTING_SHARE = 0.02, 1e-6
# A mode ranks lower if its part in the step response is under this share of the largest gain.
VISIBLE = 0.1
# A pole nearer to 0 has a time constant under a third of a row.
LEAST_MODULUS = 0.05
# The dead time ends when the impulse response reaches this share of its early peak.
ONSET = 0.05


class System(NamedTuple):
    """x(t + 1) = a x(t) + b u(t), and y(t) = c x(t) + d u(t)."""

    a: sparse.csr_array
    b: np.ndarray
    c: np.ndarray
    d: np.ndarray

    def impulse_response(self, rows: int) -> np.ndarray:
        """Return [row, output, input]."""
        response, state = [self.d], self.b
        with np.errstate(all="ignore"):
            for _ in range(rows - 1):
                response.append(self.c @ state)
                state = self.a @ state
        return np.array(response)

    def dead_rows(self, longest_tap: int) -> np.ndarray:
        """Return [output, input]: the rows until an output starts to respond; NaN where it never does."""
        response = np.abs(np.nan_to_num(self.impulse_response(min(len(self.b), 4 * longest_tap + 200) + 4)))
        early = np.arange(len(response))[:, None, None] <= np.maximum((response > 0).argmax(axis=0), longest_tap) + 2
        peak = (response * early).max(axis=0)
        return np.where(peak > 0, (response >= ONSET * peak).argmax(axis=0), np.nan)


class LinearNetwork:
    """The free run's response to the features named in `inputs`.

    Without any, its inputs are disturbances: each is added to a target, and so read as part of it later.
    """

    def __init__(self, step: Step, slopes: np.ndarray, inputs: Sequence[str]) -> None:
        free, measured = StepArrays(step, free_run=True), StepArrays(step, free_run=False)
        self._units, self._outputs = free.units, [free.index[output.unit] for output in step.outputs]
        driving = list(inputs) or [output.signal for output in step.outputs]
        self._direct = np.zeros((len(self._outputs), len(inputs))) if inputs else np.eye(len(driving))
        # Nodes are the units, then the inputs. Links that cancel, as those of an error do in free run, are dropped.
        input_nodes = {free.index[name]: free.units + place for place, name in enumerate(driving) if name in free.index}
        links: dict[tuple[int, int, int], float] = {}
        for arrays, nodes in ((free, {unit: unit for unit in range(free.units)}), (measured, input_nodes)):
            for into, source, delay, weight in zip(*arrays.links, strict=True):
                if source in nodes:
                    key = (into // 2, nodes[source], delay)
                    links[key] = links.get(key, 0.0) + weight * slopes[into]
        self._nodes = free.units + len(driving)
        kept = _on_a_path(
            [key for key, weight in links.items() if weight], range(free.units, self._nodes), self._outputs
        )
        self._into, self._source, self._delay = np.array(kept, dtype=int).reshape(-1, 3).T
        self._weight = np.array([links[key] for key in kept])
        self.longest_tap = int(self._delay[self._source >= free.units].max(initial=0))

    def transfer(self, z: complex) -> np.ndarray:
        """Return the transfer function [output, input] at z; NaN at a pole."""
        matrix = np.zeros((self._units, self._nodes), dtype=complex)
        with np.errstate(all="ignore"):
            np.add.at(matrix, (self._into, self._source), self._weight * np.complex128(z) ** -self._delay)
            try:
                units = np.linalg.solve(np.eye(self._units) - matrix[:, : self._units], matrix[:, self._units :])
            except np.linalg.LinAlgError:
                return self._direct * np.nan
        return units[self._outputs] + self._direct

    @cached_property
    def system(self) -> System:
        """The state holds each node's past, as far back as it is read."""
        depths = np.zeros(self._nodes, dtype=int)
        np.maximum.at(depths, self._source, self._delay)
        first, states, units = np.cumsum(depths) - depths, int(depths.sum()), self._units
        # Each unit's value in this row, from the other units, the inputs and the state.
        matrix = np.zeros((units, self._nodes + states))
        column = np.where(self._delay > 0, self._nodes + first[self._source] + self._delay - 1, self._source)
        np.add.at(matrix, (self._into, column), self._weight)
        now = np.eye(self._nodes, matrix.shape[1] - units, -units)
        for unit in range(units):
            now[unit] = matrix[unit, units:] + matrix[unit, :unit] @ now[:unit]
        remembered, inputs = np.flatnonzero(depths), self._nodes - units
        entering = sparse.csr_array((np.ones(len(remembered)), (first[remembered], remembered)), (states, self._nodes))
        older = np.setdiff1d(np.arange(states), first[remembered])
        ageing = sparse.csr_array((np.ones(len(older)), (older, older - 1)), (states, states))
        outputs = now[self._outputs]
        a = sparse.csr_array(ageing + entering @ sparse.csr_array(now[:, inputs:]))
        return System(a, entering @ now[:, :inputs], outputs[:, inputs:], outputs[:, :inputs] + self._direct)

    @cached_property
    def poles(self) -> list[Pole]:
        """The poles that matter, one of each complex pair. One that a zero cancels has next to no residue."""
        dead = np.nan_to_num(self.system.dead_rows(self.longest_tap))
        found = []
        for value in self._eigenvalues:
            if value.imag < -MARGIN or abs(value) < LEAST_MODULUS:
                continue
            near = 1e-6 * abs(value)
            angle, width = abs(np.angle(value)), max(abs(np.log(abs(value))), 1e-3)
            corner = np.exp(1j * (abs(angle - width) if angle + width > np.pi else angle + width))
            with np.errstate(all="ignore"):
                residue = 2 * near * (self.transfer(value + near) - self.transfer(value + 2 * near))
                size, response = np.linalg.norm(residue * min(abs(value), 1) ** dead), self.transfer(corner)
                share = min(float(np.nan_to_num(size / abs(corner - value) / np.linalg.norm(response))), 1.0)
            # Rounding splits a repeated real pole into a complex pair.
            pole = Pole(complex(value.real, value.imag * (value.imag > MARGIN)), share)
            if share >= (LEAST_SHARE if pole.decays else LEAST_LASTING_SHARE):
                found.append((pole, float(size), float(np.linalg.norm(response))))
        # A fast mode may rule its own frequencies and still be lost in the step response.
        visible = VISIBLE * max((gain for pole, _, gain in found if pole.decays), default=0)
        return [
            pole._replace(share=pole.share * min(1, size / abs(1 - pole.value) / visible)) if pole.decays else pole
            for pole, size, _ in found
        ]

    def near_one(self) -> tuple[np.ndarray, np.ndarray]:
        """Return [output, input] n and k, such that the transfer function tends to k / (z - 1)^n: the count of
        integrators, and the gain or the rate."""
        if not (np.abs(self._eigenvalues - 1) < MARGIN).any():
            return np.zeros(self._direct.shape, dtype=int), self.transfer(1).real
        near = MARGIN
        nearer, further = self.transfer(1 + near).real, self.transfer(1 + 2 * near).real
        with np.errstate(all="ignore"):
            order = np.nan_to_num(np.log2(np.abs(nearer / further)), posinf=0).round().clip(0).astype(int)
        return order, 2 * nearer * near**order - further * (2 * near) ** order

    @cached_property
    def _eigenvalues(self) -> np.ndarray:
        """Those of each feedback loop alone. Delay lines outside the loops would add poles at 0, which rounding
        scatters."""
        a = self.system.a
        if not a.shape[0]:
            return np.zeros(0, dtype=complex)
        _, loop_of = csgraph.connected_components(a, connection="strong")
        sizes = np.bincount(loop_of)
        if sizes.max() > MOST_STATES:
            raise InputError(
                f"A feedback loop of this model has {sizes.max():,} states, and the limit is {MOST_STATES:,}."
            )
        loops = [np.flatnonzero(loop_of == loop) for loop in np.flatnonzero(sizes > 1)]
        values = [np.linalg.eigvals(a[states][:, states].toarray()) for states in loops]
        return np.concatenate([a.diagonal()[sizes[loop_of] == 1], *values]).astype(complex)


def _on_a_path(links: list[tuple[int, int, int]], inputs: range, outputs: list[int]) -> list[tuple[int, int, int]]:
    """Return the links (into, source, delay) that lie between an input and an output."""
    for reached, start, end in ((set(inputs), 1, 0), (set(outputs), 0, 1)):
        while more := {link[end] for link in links if link[start] in reached} - reached:
            reached |= more
        links = [link for link in links if link[start] in reached]
    return links
