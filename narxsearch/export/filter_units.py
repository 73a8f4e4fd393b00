"""Which of a network's fixed units are in the units of a column, as a smoothed level or a seasonal profile is."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from narxsearch.export.arrays import StepArrays, Trajectory
from narxsearch.export.step import ONE, lower
from narxsearch.models.ensemble import Ensemble, Member
from narxsearch.models.graph import BIAS
from narxsearch.models.model import FittedModel

MOST_ROWS = 2_000


class Scaling(NamedTuple):
    """The value in the user's units is the network's times `scale`, plus `mean`."""

    mean: float = 0.0
    scale: float = 1.0


def filter_scalings(model: FittedModel, member: Member, wanted: set[int]) -> dict[int, Scaling]:
    """Return the scalings of those `wanted` units that filter one column. Each has the column's scale, and also its
    mean if it follows the column's level. Any scaling gives right equations; these leave no stray constants."""
    network = member.network
    columns = [Scaling(), *(Scaling(feature.mean, feature.scale) for feature in model.features)]
    columns += [Scaling(*transform.last_scaling) for transform in member.transforms]
    reached: list[set[int]] = [{channel} - {BIAS} for channel in range(network.first_unit)]
    reached += [set() for _ in network.units]
    edges = [(edge.source, network.first_unit + edge.unit) for edge in network.edges if edge.unit in network.filters]
    while growing := [(source, into) for source, into in edges if not reached[source] <= reached[into]]:
        for source, into in growing:
            reached[into] |= reached[source]
    found = {
        unit: columns[min(reached[network.first_unit + unit])]
        for unit in wanted & network.filters
        if len(reached[network.first_unit + unit]) == 1 and network.units[unit].activation in ("linear", "product")
    }
    if not found:
        return {}
    # Two runs on constant columns, at 0 and at 1. The step names each unit of this copy by its number.
    numbered = replace(network, units=tuple(unit._replace(name=f"#{i}") for i, unit in enumerate(network.units)))
    arrays = StepArrays(lower(replace(model, ensemble=Ensemble.single(numbered, member.transforms))), free_run=False)
    run = Trajectory(arrays, min(2 * network.depth + 20, MOST_ROWS), 2)
    for signal, index in arrays.index.items():
        if index >= arrays.units and signal != ONE:
            run.values[run.line(signal), 1] = 1
    with np.errstate(all="ignore"):
        run.run()
        follows = {unit: abs(np.diff(run.values[run.line(f"#{unit}")][-1]).item() - 1) < 0.5 for unit in found}
    return {unit: scaling if follows[unit] else scaling._replace(mean=0.0) for unit, scaling in found.items()}
