"""Optimal brain surgeon: what removing weights would cost, and adding weights would gain, from JᵀJ alone."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from narxsearch.models.graph import BIAS, Network
from narxsearch.training.objective import Objective

# The quadratic holds only nearby, so moving the weights by a length of 1 is charged this share of the loss.
DAMPING = 0.003


class Curvature(NamedTuple):
    """A quadratic approximation of the loss around trained weights, divided by the loss. Axis 0 is the fold."""

    weights: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray

    @staticmethod
    def of(objectives: Sequence[Objective], weights: Sequence[np.ndarray]) -> "Curvature":
        """Compute the Gauss-Newton curvature of each fold's objective at that fold's weights.

        Where the network diverges only the prior and the damping are left, so small weights are pruned first.
        """
        gradients, hessians = [], []
        for objective, point in zip(objectives, weights, strict=True):
            loss, gradient, hessian = objective.engine.normal_equations(point, objective.windows)
            with np.errstate(all="ignore"):
                gradient, hessian = gradient / (loss + 1e-12), hessian / (loss + 1e-12)
                if not np.abs(hessian).sum() + np.abs(gradient).sum() + loss < 1e100:
                    gradient, hessian = np.zeros_like(gradient), np.zeros_like(hessian)
            objective.prior.learn(point, hessian)
            precision = objective.prior.precision
            gradients.append(gradient + precision * point)
            hessians.append(hessian + np.diag(precision + DAMPING + 1e-11 * hessian.diagonal()))
        return Curvature(np.array(weights), np.array(gradients), np.array(hessians))

    def among(self, kept: np.ndarray) -> "Curvature":
        """Return the curvature restricted to the weights at the indices `kept`."""
        return Curvature(self.weights[:, kept], self.gradient[:, kept], self.hessian[:, kept[:, None], kept])

    def best_additions(self, present: np.ndarray, favour: np.ndarray, count: int, least: float) -> list[int]:
        """Choose greedily up to `count` weights that are not `present`, and return their indices.

        Each must lower the loss by the share `least`, with all other weights adjusted. `favour` multiplies the gains
        when they are ranked.
        """
        old, new = np.flatnonzero(present), np.flatnonzero(~present)
        across = self.hessian[:, old[:, None], new]
        explained = np.linalg.solve(self.hessian[:, old[:, None], old], across).transpose(0, 2, 1)
        slope = self.gradient[:, new] - (explained @ self.gradient[:, old, None])[..., 0]
        left = self.hessian[:, new[:, None], new] - explained @ across
        chosen: list[int] = []
        for _ in range(min(count, len(new))):
            diagonal = np.maximum(left.diagonal(axis1=1, axis2=2), DAMPING)
            gains = (slope**2 / diagonal).mean(axis=0)
            gains[chosen] = -1
            best = int(np.where(gains > least, gains * favour[new], -1).argmax())
            if not gains[best] > least:
                break
            column = left[:, best] / diagonal[:, best, None]
            slope, left = slope - column * slope[:, best, None], left - column[:, :, None] * left[:, None, best]
            chosen.append(best)
        return new[chosen].tolist()


class Surgeon:
    """Removes trained edges from one graph, and adjusts each fold's other weights to compensate."""

    def __init__(self, network: Network, curvature: Curvature) -> None:
        self.network = network
        self.inverse = np.linalg.inv(curvature.hessian)
        self.weights = curvature.weights - (self.inverse @ curvature.gradient[..., None])[..., 0]
        self.kept = np.ones(len(network.trained), dtype=bool)
        self._start = curvature.weights
        self._sources = np.array([edge.source for edge in network.trained])
        self._units = np.array([network.first_unit + edge.unit for edge in network.trained])
        factors = {edge.source for edge in network.edges if edge.fixed}  # They stay and go with their product.
        self._hidden = [channel for unit in network.hidden if (channel := network.first_unit + unit) not in factors]

    def _change(self, group: np.ndarray) -> np.ndarray:
        """Return the change to the group's weights that removes it.

        Edges into a removed unit keep their trained values: rescaling them cannot stand in for the unit.
        """
        units, readers = self._units[group], np.bincount(self._sources[self.kept], minlength=self.network.channels)
        within = (units[..., None] == self._sources[group][..., None, :]).sum(axis=-1)
        idle = np.isin(units, self._hidden) & (within == readers[units])
        return np.where(idle, self._start[:, group], 0.0) - self.weights[:, group]

    def cost(self, group: np.ndarray) -> np.ndarray:
        """Return the share by which the loss would grow without these edges [..., edge], averaged over the folds."""
        change = self._change(group)[..., None]
        return np.asarray((change * np.linalg.solve(self._block(group), change)).sum(axis=(-2, -1)).mean(axis=0))

    def _block(self, group: np.ndarray) -> np.ndarray:
        return self.inverse[:, group[..., None], group[..., None, :]] + 1e-18 * np.eye(group.shape[-1])

    def remove(self, group: np.ndarray) -> None:
        """Remove these edges, and update the other weights and the inverse Hessian."""
        rows = self.inverse[:, group]
        response = np.linalg.solve(self._block(group), rows).transpose(0, 2, 1)
        self.weights = self.weights + (response @ self._change(group)[..., None])[..., 0]
        for inverse, left, right in zip(self.inverse, response, rows, strict=True):
            inverse -= left.dot(right)
        self.kept[group] = False

    def remove_cheapest(self, groups: Sequence[np.ndarray], favour: np.ndarray) -> None:
        """Remove the group whose cost over its `favour` is least."""
        sizes, costs = np.array([len(group) for group in groups]), np.zeros(len(groups))
        for size in np.unique(sizes):
            costs[sizes == size] = self.cost(np.array([group for group in groups if len(group) == size]))
        if groups:
            self.remove(groups[int(np.argmin(costs / favour[: len(groups)]))])

    def thin(self, size: int, favour: np.ndarray) -> None:
        """Remove single edges, the cheapest first, down to `size`. Each hidden unit keeps a way in and a way out."""
        channels = self.network.channels
        hidden = np.isin(np.arange(channels), self._hidden)
        passing = self._sources != self._units
        feeding = passing & (self._sources != BIAS)
        while self.kept.sum() > size:
            ways_out = np.bincount(self._sources[self.kept & passing], minlength=channels)
            ways_in = np.bincount(self._units[self.kept & feeding], minlength=channels)
            needed = passing & (hidden & (ways_out == 1))[self._sources]
            needed |= feeding & (hidden & (ways_in == 1))[self._units]
            free = np.flatnonzero(self.kept & ~needed)
            if not len(free):
                return
            costs = (self.weights[:, free] ** 2 / np.maximum(self.inverse[:, free, free], 1e-18)).mean(axis=0)
            self.remove(free[[int((costs / favour[free]).argmin())]])

    def units(self) -> list[np.ndarray]:
        """Return, for each remaining hidden unit, the indices of its edges in and out."""
        touching = (self.kept & ((self._sources == unit) | (self._units == unit)) for unit in self._hidden)
        return [np.flatnonzero(edges) for edges in touching if edges.any()]

    def taps(self) -> list[np.ndarray]:
        """Return, for each delayed value that is still read, the indices of the edges that read it."""
        groups: dict[tuple[int, float], list[int]] = {}
        for index, edge in enumerate(self.network.trained):
            if self.kept[index] and edge.source != BIAS and (edge.delay or edge.source not in self._hidden):
                groups.setdefault((edge.source, edge.delay), []).append(index)
        return [np.array(group) for group in groups.values()]

    def pruned(self, fold: int = 0) -> Network:
        """Return the network without the removed edges, with one fold's adjusted weights."""
        kept = iter(self.kept)
        network = self.network.with_weights(self.weights[fold])
        return network.with_edges(edge for edge in network.edges if edge.fixed or next(kept)).trimmed()
