"""One network for all the targets of a table: it learns from each as from a series of its own, and each runs a copy."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from narxsearch.models.engines.windows import Signals
from narxsearch.models.ensemble import Ensemble
from narxsearch.models.graph import Network
from narxsearch.models.own_models import side_by_side
from narxsearch.series.recordings import Span
from narxsearch.training.training_set import TrainingSet

# Of one series, the latest rows are taken, about so many of all the targets together.
MOST_ROWS = 300_000


def copies(network: Network, ratios: np.ndarray) -> Network:
    """Return the network of one target for several, whose changes are these many times as large."""
    (output,), own = network.outputs, (network.first_target, *network.estimated)

    def scaled(ratio: float) -> Network:
        return network.with_edges(
            edge._replace(weight=edge.weight * ratio ** ((edge.unit == output) - (edge.source in own)))
            for edge in network.edges
        )

    return replace(side_by_side([scaled(ratio) for ratio in ratios.tolist()]), past=network.past)


def _first_copy(network: Network) -> Network:
    count, others = len(network.units) // network.targets, network.targets - 1
    edges = (
        edge._replace(source=edge.source - others * (edge.source >= network.first_unit))
        for edge in network.edges
        if edge.unit < count
    )
    first = replace(network, units=network.units[:count], outputs=network.outputs[:1], edges=tuple(edges))
    return replace(first, constants=network.constants // network.targets)


def over_targets(fit: Callable[[Ensemble, TrainingSet], Ensemble], start: Ensemble, training: TrainingSet) -> Ensemble:
    """Fit the first target's network on the rows of all, each brought to the size of the first one's changes."""
    (member,), signals, spans = start.members, training.signals, training.spans
    targets, first = member.network.targets, member.network.first_target
    high = max(span.stop for span in spans)
    low = max(high - max(MOST_ROWS // targets, 4 * training.task.warmup), 0) if len(spans) == 1 else 0
    spans = tuple(Span(max(start, low) - low, stop - low) for start, stop in spans)
    changes = np.hstack([np.abs(np.diff(signals.actual[:, low + start : low + stop])) for start, stop in spans])
    sizes = np.nansum(changes, axis=1) / (~np.isnan(changes)).sum(axis=1).clip(1)
    sizes = np.where(sizes > 0, sizes, 1.0)
    ratios = sizes / sizes[0]
    actual, filled = (rows[:, low:high] / ratios[:, None] for rows in (signals.actual, signals.history[first:]))
    history = np.vstack([np.tile(signals.history[:first, low:high], targets), filled.ravel()])
    stacked = replace(
        training,
        signals=Signals(history, actual.reshape(1, -1), np.tile(signals.scale[low:high], targets), signals.knee),
        spans=tuple(
            Span(start + shift, stop + shift) for start, stop in spans for shift in range(0, actual.size, high - low)
        ),
        settings=replace(training.settings, max_weights=training.settings.max_weights // targets),
        shortest_delays=training.shortest_delays[: first + 1],
        filtered={},
    )
    (fitted,) = fit(replace(start, members=(replace(member, network=_first_copy(member.network)),)), stacked).members
    return Ensemble.single(copies(fitted.network, ratios), fitted.transforms)
