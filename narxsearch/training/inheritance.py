"""A changed network starts from its parents' weights, each fold from the same fold's."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from narxsearch.models.ensemble import Ensemble
from narxsearch.models.graph import BIAS, Edge, Network
from narxsearch.series.recordings import Span
from narxsearch.series.transforms import Transform
from narxsearch.training.lesson import Lesson
from narxsearch.training.objective import Objective
from narxsearch.training.problem import Problem
from narxsearch.training.pruning import Curvature, Surgeon
from narxsearch.training.validation import Candidate

SURGERY_ROWS = 3000


@dataclass(frozen=True)
class Heir(Candidate):
    """A candidate whose `starts` hold, for each fold, its parents as members: the one it was changed from first."""

    def lesson(self, problem: Problem, spans: tuple[Span, ...], fold: int, deadline: float = np.inf) -> Lesson:
        # The same draws in every fold give a unit the same job in each, so that one pruning suits them all.
        return super().lesson(problem, spans, 0, deadline)

    def start(self, fold: int, lesson: Lesson, transforms: tuple[Transform, ...]) -> Ensemble:
        if not self.starts:
            return super().start(fold, lesson, transforms)
        parents = [member.network for member in self.starts[fold].members]
        return Ensemble.single(inherited(self.network, parents, lesson), transforms)


def inherited(child: Network, parents: Sequence[Network], lesson: Lesson) -> Network:
    """The child, as near to its first parent's function as its edges allow. New units start almost silent."""
    if not child.trained:
        return child
    keys, own = _keys(child), _weights(parents[0])
    given = {key: weight for parent in parents[1:] for key, weight in _weights(parent).items()}
    old = {unit.name for unit in parents[0].units}
    new = {unit for unit in child.hidden if child.units[unit].name not in old}
    into_new = np.array([edge.unit in new for edge in child.trained])
    from_new = np.array([edge.source - child.first_unit in new for edge in child.trained]) & ~into_new
    drawn = _drawn(child, lesson.rng)
    fresh = np.where(into_new, [given.get(key, weight) for key, weight in zip(keys, drawn, strict=True)], 0.0)

    options = [own] if own.keys() <= set(keys) else [own, _weights(_operated(parents[0], child, lesson))]
    starts = [np.array([known.get(key, other) for key, other in zip(keys, fresh, strict=True)]) for known in options]
    if len(starts) == 1 and not new:
        return child.with_weights(starts[0])
    engine, windows = lesson.engine(child), lesson.windows(child, rows=SURGERY_ROWS)
    losses = np.nan_to_num([engine.loss(start, windows) for start in starts], nan=np.inf, posinf=np.inf)
    # With no way out a unit has no gradient, and decay would empty it before it found one.
    whisper = 0.3 * min(np.sqrt(losses.min() / windows.scored), 1.0) / lesson.recipe.window**0.5
    return child.with_weights(np.where(from_new, whisper * np.sign(drawn), starts[int(losses.argmin())]))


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


def _operated(parent: Network, child: Network, lesson: Lesson) -> Network:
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
    objective = Objective(both, lesson, lesson.windows(both, rows=SURGERY_ROWS))
    surgeon = Surgeon(both, Curvature.of([objective], [both.weights]))
    surgeon.remove(np.flatnonzero([key not in wanted for key in _keys(both)]))
    return surgeon.pruned()
