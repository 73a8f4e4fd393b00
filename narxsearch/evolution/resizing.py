"""Evolution within the user's equations: the physics stays, and its networks lose edges and units, or gain a unit."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import count
from random import Random

import numpy as np

from narxsearch.evaluation.candidate import COMPLETE, Candidate
from narxsearch.evaluation.problem import Problem
from narxsearch.evaluation.trial import Trial, pareto_front
from narxsearch.models.graph import Edge, Network
from narxsearch.physics.equations import PHYSICS_NET
from narxsearch.physics.expressions import NET
from narxsearch.training.inheritance import SURGERY_ROWS
from narxsearch.training.objective import Objective
from narxsearch.training.pruning import Curvature, Surgeon

# One pruning takes up to this share of the networks' edges.
MOST_PRUNED = 0.4


def resized(problem: Problem, trials: Sequence[Trial], generation: int, rng: Random) -> Iterator[Candidate]:
    """Yield a child of each grey box on their own front, the best one's first."""
    grey = (trial for trial in trials if trial.candidate.family == PHYSICS_NET and "none" in problem.transforms)
    for parent in reversed(pareto_front(grey)):
        network, seed = parent.outcome.fits[0].members[0].network, rng.getrandbits(31)
        units = [unit for unit in network.hidden if _is_hidden(network, unit)]
        if not units:
            continue
        operator = rng.choice(["prune unit", "prune edges", "add unit"])
        if operator == "add unit":
            child = _with_twin(network, rng.choice(units))
        else:
            child = _pruned(problem, parent, units, rng.uniform(0, MOST_PRUNED) if operator == "prune edges" else None)
        if child.size != network.size and child.size <= parent.candidate.settings.max_weights:
            yield replace(
                parent.candidate,
                network=child.with_weights(np.zeros(len(child.trained))),
                seed=seed,
                starts=parent.outcome.fits,
                bred=True,
                rung=COMPLETE,
                proposer=operator,
                method="evolve" if child.size > network.size else "prune",
                params={"generation": generation, "operator": operator, "parent": parent.number},
            )


def _is_hidden(network: Network, unit: int) -> bool:
    return network.units[unit].name.startswith(NET) and network.units[unit].activation != "linear"


def _pruned(problem: Problem, parent: Trial, units: list[int], share: float | None) -> Network:
    """Without the cheapest of these units; or without the cheapest edges, about that `share` of theirs."""
    network = parent.outcome.fits[0].members[0].network
    training = parent.candidate.training_set(problem, problem.folds[0].training, 0)
    objective = Objective(network, training, training.windows(network, rows=SURGERY_ROWS))
    surgeon = Surgeon(network, Curvature.of([objective], [network.weights]))
    ends = np.array([(edge.source - network.first_unit, edge.unit) for edge in network.trained])
    if share is None:
        groups = [np.flatnonzero((ends == unit).any(axis=1)) for unit in units]
        surgeon.remove_cheapest(groups, np.ones(len(groups)))
    else:
        edges = np.isin(ends, units).any(axis=1)
        for _ in range(1 + int(share * edges.sum())):
            left = np.flatnonzero(edges & surgeon.kept)
            surgeon.remove_cheapest(list(left[:, None]), np.ones(len(left)))
    return surgeon.pruned()


def _with_twin(network: Network, unit: int) -> Network:
    """With a new unit after this one, which has the same edges."""
    channel, taken = network.first_unit + unit, {name for name, _ in network.units}
    stem = network.units[unit].name.rstrip("0123456789")
    twin = network.units[unit]._replace(name=next(name for n in count(1) if (name := f"{stem}{n}") not in taken))

    def moved(edge: Edge, to_twin: bool) -> Edge:
        source, into = edge.source + (edge.source > channel - to_twin), edge.unit + (edge.unit > unit - to_twin)
        return edge._replace(source=source, unit=into)

    copies = [moved(edge, True) for edge in network.edges if edge.source == channel or edge.unit == unit]
    edges = sorted([*(moved(edge, False) for edge in network.edges), *copies], key=lambda edge: edge.unit)
    units = (*network.units[: unit + 1], twin, *network.units[unit + 1 :])
    return replace(network, units=units, outputs=tuple(output + 1 for output in network.outputs), edges=tuple(edges))
