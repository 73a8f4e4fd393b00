"""Mutations guided by the curvature of the loss: add the edges that gain most, remove those that cost least."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from random import Random

import numpy as np

from narxsearch.evaluation.candidate import Candidate
from narxsearch.evolution.individual import Individual
from narxsearch.evolution.plan import ONE, Link, Plan, links_of
from narxsearch.models.graph import Network
from narxsearch.training.objective import Objective
from narxsearch.training.pruning import Curvature, Surgeon

# This analysis costs about one iteration of training, on this many rows over all folds and this many trial edges.
SENSITIVITY_ROWS, SENSITIVITY_EDGES = 6000, 80


class Sensitivity:
    """A parent's curvature in each fold, with and without a sample of the edges that it lacks."""

    def __init__(self, parent: Individual, rng: Random) -> None:
        self.parent, self.rng = parent, rng

    def _curvature(self, network: Network) -> Curvature:
        problem, trained = self.parent.alphabet.problem, self.parent.trial.candidate
        candidate = Candidate(network, trained.transform, replace(trained.settings, engine="kernel"), trained.seed)
        objectives = []
        for index, fold in enumerate(problem.folds):
            training = candidate.training_set(problem, fold.training, index)
            objectives.append(
                Objective(network, training, training.windows(network, rows=SENSITIVITY_ROWS // len(problem.folds)))
            )
        return Curvature.of(objectives, self.parent.weights_on(network))

    @cached_property
    def present(self) -> tuple[Network, Curvature]:
        """The parent's network and its curvature."""
        network = self.parent.networks[0]
        return network, self._curvature(network)

    @cached_property
    def widened(self) -> tuple[Network, Curvature]:
        """The parent's network with a random sample of absent edges added at weight 0, and its curvature."""
        alphabet, plan, rng = self.parent.alphabet, self.parent.plan, self.rng
        hidden, used = list(plan.units), plan.taps
        units = [unit for unit in hidden if plan.units[unit] != "product"] + alphabet.outputs
        inner = [Link(source, unit, delay) for source, delay in [(ONE, 0), *used] for unit in units]
        inner += [
            Link(source, unit, 0)
            for index, source in enumerate(hidden)
            for unit in units
            if unit not in hidden[: index + 1]
        ]
        outer = []
        for _ in range(SENSITIVITY_EDGES):
            source, delay = alphabet.draw(used, rng)
            outer.append(Link(source, rng.choice(rng.choice([units, alphabet.outputs])), delay))
        if plan.recurrent or rng.random() < 0.3:
            lags = (1, 2, *alphabet.lag_analysis.seasons)
            inner += [Link(source, unit, 1) for source in hidden for unit in (source, rng.choice(units))]
            inner += [Link(e, o, lag) for e, o in zip(alphabet.errors, alphabet.outputs, strict=False) for lag in lags]
        inner += [Link(source, output, 0) for source in alphabet.smoothed(plan) for output in alphabet.outputs]
        inner = sorted({link for link in inner if link.unit in units} - set(plan.links))
        lacking = [*rng.sample(inner, min(len(inner), SENSITIVITY_EDGES * 2 // 3)), *outer][:SENSITIVITY_EDGES]
        network = alphabet.network(alphabet.valid(plan.with_links([*plan.links, *lacking])), self.parent.transform)
        return network, self._curvature(network)

    def favour(self, count: int) -> np.ndarray:
        """Return `count` random factors for the estimated gains or costs, so that a parent's children differ."""
        spread = self.rng.choice([0.0, 0.3, 1.0])
        return np.exp([self.rng.gauss(0, spread) for _ in range(count)])

    def grown(self, count: int) -> tuple[Network, Curvature]:
        """Return the parent's network with up to `count` more edges, and its curvature.

        An edge is added only if it gains more than the best of the sampled edges would by chance.
        """
        network, curvature = self.widened
        own = set(self.parent.plan.links)
        kept = np.array([link in own for link in links_of(network)], dtype=bool)
        problem = self.parent.alphabet.problem
        chance = 2 * math.log(SENSITIVITY_EDGES) / min(problem.rows, SENSITIVITY_ROWS) / network.targets
        kept[curvature.best_additions(kept, self.favour(len(kept)), count, chance)] = True
        chosen = iter(kept)
        network = network.with_edges(edge for edge in network.edges if edge.fixed or next(chosen))
        return network, curvature.among(np.flatnonzero(kept))

    def plan(self, network: Network) -> Plan:
        """Return the parent's plan with the edges of `network`."""
        return self.parent.plan.with_links([*links_of(network), *self.parent.plan.fixed]).runnable()

    def some(self, most: float) -> int:
        """Draw a log-uniform count from 1 to the share `most` of the parent's weights."""
        return int((1 + max(1.0, most * len(self.parent.plan.links))) ** self.rng.random())


def add_edges(sensitivity: Sensitivity) -> Plan:
    """Add the edges with the largest estimated gain."""
    return sensitivity.plan(sensitivity.grown(sensitivity.some(0.5))[0])


def move_edges(sensitivity: Sensitivity) -> Plan:
    """Add the best edges, then remove as many of the worst, or one more."""
    surgeon = Surgeon(*sensitivity.grown(1 + sensitivity.some(0.3)))
    surgeon.thin(
        len(sensitivity.parent.networks[0].trained) - sensitivity.rng.randint(0, 1),
        sensitivity.favour(len(surgeon.kept)),
    )
    return sensitivity.plan(surgeon.pruned())


def prune_edges(sensitivity: Sensitivity) -> Plan:
    """Remove up to 40% of the edges, those with the least estimated cost."""
    surgeon = Surgeon(*sensitivity.present)
    size = len(surgeon.kept)
    surgeon.thin(
        size - max(sensitivity.some(0.4), int(0.3 * size * sensitivity.rng.random())), sensitivity.favour(size)
    )
    return sensitivity.plan(surgeon.pruned())


def prune_deeply(sensitivity: Sensitivity) -> Plan:
    """Prune to between a quarter and two thirds of the weights: units first, then taps, then edges.

    This fills gaps in the Pareto front.
    """
    surgeon, rng = Surgeon(*sensitivity.present), sensitivity.rng
    size = len(surgeon.kept)
    share, by_units = rng.uniform(0.25, 0.67), 0.6 * rng.random()
    for groups, part in ((surgeon.units, by_units), (surgeon.taps, by_units + 0.2)):
        while len(left := groups()) > 1 and surgeon.kept.sum() * (1 - 0.5 / len(left)) > size * share**part:
            surgeon.remove_cheapest(left, np.array([len(group) for group in left]))
    surgeon.thin(max(1, round(size * share)), np.ones(size))
    return sensitivity.plan(surgeon.pruned())


def prune_taps(sensitivity: Sensitivity) -> Plan:
    """Remove the cheapest delayed values, each with all the edges that read it."""
    return _without_groups(sensitivity, Surgeon.taps)


def prune_units(sensitivity: Sensitivity) -> Plan:
    """Remove the cheapest hidden units."""
    return _without_groups(sensitivity, Surgeon.units)


def _without_groups(sensitivity: Sensitivity, groups: Callable[[Surgeon], list[np.ndarray]]) -> Plan:
    surgeon = Surgeon(*sensitivity.present)
    count = len(groups(surgeon))
    for _ in range(1 + int(0.6 * count * sensitivity.rng.random() ** 2)):
        surgeon.remove_cheapest(groups(surgeon), sensitivity.favour(count))
    return sensitivity.plan(surgeon.pruned())


# The guided mutations, each with its relative frequency.
GROWTHS: dict[Callable[[Sensitivity], Plan], float] = {add_edges: 9, move_edges: 15}
PRUNINGS: dict[Callable[[Sensitivity], Plan], float] = {prune_edges: 17, prune_deeply: 6, prune_taps: 7, prune_units: 7}
