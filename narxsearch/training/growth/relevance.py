"""Delayed connections that a network might have, and how much each would matter."""

from collections.abc import Iterable, Sequence

import numpy as np

from narxsearch.models.graph import Edge, Network
from narxsearch.models.wiring import readout_units
from narxsearch.training.training_set import TrainingSet

MOST_CANDIDATES, PROBED_ROWS = 3000, 3000
# Every window needs a washout of several times the longest delay from a unit.
LONGEST_UNIT_DELAY = 40


def delay_range(network: Network, training: TrainingSet, source: int, unit: int) -> range:
    """Return the whole delays at which `unit` may read the channel `source`."""
    longest = min(training.settings.max_lag, max(span.rows for span in training.spans) // 2)
    if source >= network.first_unit:
        return range(int(source - network.first_unit >= unit), min(longest, LONGEST_UNIT_DELAY) + 1)
    known = training.shortest_delays[source] if training.shortest_delays else 0
    return range(max(known, int(source >= network.first_target)), longest + 1)


def absent_edges(network: Network, training: TrainingSet, pairs: Iterable[tuple[int, int]]) -> list[Edge]:
    """Return edges of weight 0 for these (source, unit) pairs, at each delay that is allowed and unused.

    Above `MOST_CANDIDATES` a sample is returned, which prefers edges from the data straight to the readout.
    """
    parts = [np.empty((0, 3), dtype=int)]
    for source, unit in pairs:
        delays = np.array(delay_range(network, training, source, unit), dtype=int)
        parts.append(np.column_stack(np.broadcast_arrays(source, unit, delays)))
    table = np.vstack(parts)
    if len(table) > MOST_CANDIDATES:
        straight = (table[:, 0] < network.first_unit) & np.isin(table[:, 1], readout_units(network))
        table = table[np.argsort(training.rng.random(len(table)) - straight)[:MOST_CANDIDATES]]
    present = {edge[:3] for edge in network.edges}
    return [Edge(*row) for row in table.tolist() if tuple(row) not in present]


def by_relevance(
    network: Network, training: TrainingSet, edges: Sequence[Edge], path: Sequence[np.ndarray]
) -> list[Edge]:
    """Sort the edges by relevance, highest first, summed over the successive weight vectors in `path`.

    Relevance is the correlation of the unit's backpropagated error with the delayed source, which is the gradient that
    the edge has while its weight is 0.
    """
    probe = network.with_edges([*network.edges, *edges])
    engine, windows = training.engine(probe), training.windows(probe, rows=min(training.settings.rows, PROBED_ROWS))
    silent = np.zeros(len(edges))
    with np.errstate(all="ignore"):
        gradients = [engine.gradient(np.r_[weights, silent], windows)[1][len(weights) :] for weights in path]
        return [edges[index] for index in np.argsort(-np.abs(np.sum(gradients, axis=0)), kind="stable")]
