"""An engine for networks whose targets are predicted apart, so that the Jacobian is block-diagonal."""

from dataclasses import replace

import numpy as np

from narxsearch.models.engines.engine import KernelEngine
from narxsearch.models.engines.windows import Signals, Windows
from narxsearch.models.graph import Network


class SeparableEngine(KernelEngine):
    """Forms JᵀJ a target at a time, which saves the square of the number of targets."""

    def __init__(self, network: Network, signals: Signals, parts: list[tuple[Network, np.ndarray]]) -> None:
        super().__init__(network, signals)
        self._parts = []
        for target, (part, places) in enumerate(parts):
            history = signals.history[[*range(network.first_target), network.first_target + target]]
            own = signals._replace(history=history, actual=signals.actual[target : target + 1])
            self._parts.append((KernelEngine(part, own), places))

    def normal_equations(self, weights: np.ndarray, windows: Windows) -> tuple[float, np.ndarray, np.ndarray]:
        loss, gradient, hessian = 0.0, np.zeros(len(weights)), np.zeros((len(weights), len(weights)))
        for engine, places in self._parts:
            share, gradient[places], hessian[np.ix_(places, places)] = engine.normal_equations(weights[places], windows)
            loss += share
        return loss, gradient, hessian


def kernel_engine(network: Network, signals: Signals) -> KernelEngine:
    """Return the quickest engine for this network that runs on the kernel."""
    parts = _parts(network) if network.targets > 1 and not network.settling else []
    return SeparableEngine(network, signals, parts) if parts else KernelEngine(network, signals)


def _parts(network: Network) -> list[tuple[Network, np.ndarray]]:
    """For each target, its own network and where its weights lie among all; nothing if any part is shared."""
    numbered = network.with_weights(np.arange(len(network.trained)))
    edges, parts = tuple(edge._replace(source=_alone(network, edge.source)) for edge in numbered.edges), []
    for target, output in enumerate(network.outputs):
        part = replace(numbered, outputs=(output,), edges=edges).trimmed()
        if any(edge.source < 0 and edge.source != ~target for edge in part.edges):
            return []
        own = tuple(edge._replace(source=network.first_target) if edge.source < 0 else edge for edge in part.edges)
        parts.append((replace(part, edges=own), part.weights.astype(int)))
    return parts if sum(len(places) for _, places in parts) == len(network.trained) else []


def _alone(network: Network, source: int) -> int:
    """A channel's number in a network of one target; for a target's, the complement of its place."""
    if source >= network.first_unit:
        return source - network.targets + 1
    return source if source < network.first_target else ~(source - network.first_target)
