"""The past of a network's filters along the measured rows, from which a window of training may start anywhere."""

from collections.abc import Sequence

import numpy as np

from narxsearch.models.engines.engine import KernelEngine
from narxsearch.models.engines.windows import Signals, Windows
from narxsearch.models.graph import Network
from narxsearch.series.recordings import Span


def with_filters(
    network: Network, signals: Signals, spans: Sequence[Span], known: dict[str, np.ndarray] | None = None
) -> Signals:
    """Return the signals with every unit's history: the filters' true one, and for other units the usual start.

    `known` keeps the filters' values by name, for later networks with the same smoothing on the same rows.
    """
    if not network.settling:
        return signals
    known = {} if known is None else known
    first = network.first_unit
    delayed = {edge.source - first for edge in network.edges if edge.delay} & network.filters
    names = {first + unit: network.units[unit].name for unit in sorted(delayed)}
    rows = signals.history.shape[1]
    if missing := [channel for channel, name in names.items() if name not in known]:
        fixed = network.with_edges(edge for edge in network.edges if edge.fixed)
        start, stop = np.array(spans).T
        values = KernelEngine(fixed, signals).record(fixed.weights, Windows(start, start, stop, stop, stop), missing)
        places = np.concatenate([np.arange(*span) for span in spans])
        reached = np.arange(values.shape[2]) < (stop - start)[:, None]
        for channel, recorded in zip(missing, values, strict=True):
            known[names[channel]] = np.zeros(rows)
            known[names[channel]][places] = recorded[reached]
    history = np.zeros((network.channels, rows))
    history[:first] = signals.history[:first]
    for output, target in network.estimated.items():
        history[output] = history[target]
    for channel, name in names.items():
        history[channel] = known[name]
    return signals._replace(history=history)
