"""A changed network starts from its parents' weights, each fold from the same fold's."""

from collections.abc import Hashable, Sequence

import numpy as np

from narxsearch.models.graph import BIAS, Edge, Network
from narxsearch.training.objective import Objective
from narxsearch.training.pruning import Curvature, Surgeon
from narxsearch.training.training_set import TrainingSet

SURGERY_ROWS = 3000


def inherited(child: Network, parents: Sequence[Network], training: TrainingSet) -> Network:
    """Return the child with weights that keep it near its first parent's function. New units start almost silent."""
    if not child.trained:
        return child
    keys, own = _keys(child), _weights(parents[0])
    given = {key: weight for parent in parents[1:] for key, weight in _weights(parent).items()}
    old = {unit.name for unit in parents[0].units}
    new = {unit for unit in child.hidden if child.units[unit].name not in old}
    into_new = np.array([edge.unit in new for edge in child.trained])
    from_new = np.array([edge.source - child.first_unit in new for edge in child.trained]) & ~into_new
    drawn = _drawn(child, training.rng)
    fresh = np.where(into_new, [given.get(key, weight) for key, weight in zip(keys, drawn, strict=True)], 0.0)

    options = [own] if own.keys() <= set(keys) else [own, _weights(_operated(parents[0], child, training))]
    starts = [np.array([known.get(key, other) for key, other in zip(keys, fresh, strict=True)]) for known in options]
    if len(starts) == 1 and not new:
        return child.with_weights(starts[0])
    engine, windows = training.engine(child), training.windows(child, rows=SURGERY_ROWS)
    losses = np.nan_to_num([engine.loss(start, windows) for start in starts], nan=np.inf, posinf=np.inf)
    # With no way out a unit has no gradient, and decay would empty it before it found one.
    quiet = 0.3 * min(np.sqrt(losses.min() / windows.scored), 1.0) / training.settings.window**0.5
    return child.with_weights(np.where(from_new, quiet * np.sign(drawn), starts[int(losses.argmin())]))


def _keys(network: Network) -> list[Hashable]:
    return [network.edge_key(edge) for edge in network.trained]


def _weights(network: Network) -> dict[Hashable, float]:
    return {network.edge_key(edge): edge.weight for edge in network.trained}


def _drawn(network: Network, rng: np.random.Generator) -> np.ndarray:
    """Weights that put a unit in the bend of its curve."""
    units = np.array([edge.unit for edge in network.trained])
    bias = np.array([edge.source == BIAS for edge in network.trained])
    fan = np.maximum(np.bincount(units, ~bias)[units], 1)
    return rng.normal(size=len(units)) * np.where(bias, 0.7, 1 / np.sqrt(fan))


def _operated(parent: Network, child: Network, training: TrainingSet) -> Network:
    """The parent without the edges that the child lacks. Its others, and the new ones, make up for them."""
    wanted, had = set(_keys(child)), set(_keys(parent))
    place = {unit.name: index for index, unit in enumerate(parent.units)}
    gained = []
    for edge in child.trained:
        source, unit, delay = key = child.edge_key(edge)
        if key not in had and unit in place and (source in place or edge.source < child.first_unit):
            channel = parent.first_unit + place[source] if isinstance(source, str) else edge.source
            if delay or channel - parent.first_unit < place[unit]:
                gained.append(Edge(channel, place[unit], delay))
    both = parent.with_edges([*parent.edges, *gained])
    objective = Objective(both, training, training.windows(both, rows=SURGERY_ROWS))
    surgeon = Surgeon(both, Curvature.of([objective], [both.weights]))
    surgeon.remove(np.flatnonzero([key not in wanted for key in _keys(both)]))
    return surgeon.pruned()
