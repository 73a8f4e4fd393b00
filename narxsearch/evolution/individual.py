"""A member of the population: a trial, with the genome that grows its network."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from deap.base import Fitness
from scipy.optimize import linear_sum_assignment

from narxsearch.evaluation.trial import Trial
from narxsearch.evolution.alphabet import Alphabet
from narxsearch.evolution.encoding import encode
from narxsearch.evolution.lsystem import Genome
from narxsearch.evolution.plan import HIDDEN, Link, Plan, inner_units, links_of, plan_of, renamed
from narxsearch.models.graph import Network
from narxsearch.training.signs.effects import without_effects

Weights = dict[Link, float]


@dataclass(eq=False)
class Individual:
    trial: Trial
    genome: Genome
    plan: Plan
    weights: list[Weights]  # by fold
    alphabet: Alphabet
    fitness: Fitness = field(init=False)

    @staticmethod
    def of(trial: Trial, alphabet: Alphabet, genome: Genome | None = None) -> "Individual":
        """A trial that no genome grew, or whose trainer changed the graph, gets the rules that come nearest."""
        networks = [without_effects(fit.members[0].network) for fit in trial.outcome.fits]
        if genome is not None:
            plan, weights = alphabet.develop(genome), [_weights(network) for network in networks]
            if all(fold.keys() == set(plan.links) - set(plan.fixed) for fold in weights):
                return Individual(trial, genome, plan, weights, alphabet)
        networks = [_plain(network) for network in networks]
        plan = alphabet.valid(plan_of(networks[0], trial.candidate.smoothing))
        first, *others = map(_weights, networks)
        weights = [first, *(_matched(fold, first, {} if plan.fixed else plan.units) for fold in others)]
        return Individual(trial, encode(plan, len(alphabet.outputs)), plan, weights, alphabet)

    @property
    def transform(self) -> str:
        return self.trial.candidate.transform

    def weights_on(self, network: Network) -> list[np.ndarray]:
        """Each fold's weights for the trained edges of a related graph: 0 where it has none."""
        links = links_of(network)
        return [np.array([fold.get(link, 0.0) for link in links]) for fold in self.weights]

    @cached_property
    def networks(self) -> list[Network]:
        """By fold."""
        network = self.alphabet.network(self.plan, self.transform)
        return [network.with_weights(weights) for weights in self.weights_on(network)]


def _plain(network: Network) -> Network:
    """With whole delays, and hidden units that are numbered and whose edges are all trained."""
    inner = inner_units(network)
    network = network.whole_delays()
    summing = {unit for unit in inner if network.units[unit].activation != "product"}
    network = network.with_edges(edge._replace(fixed=False) if edge.unit in summing else edge for edge in network.edges)
    return renamed(network, {network.units[unit].name: f"{HIDDEN}{index + 1}" for index, unit in enumerate(inner)})


def _weights(network: Network) -> Weights:
    weights: Weights = {}
    if network.size - network.constants > len(network.trained):
        network = network.whole_delays()
    for link, edge in zip(links_of(network), network.trained, strict=True):
        weights[link] = weights.get(link, 0.0) + edge.weight
    return weights


def _matched(fold: Weights, model: Weights, activations: Mapping[str, str]) -> Weights:
    """Folds that were trained apart give the same job to different units. Rename them to agree, if the graph allows."""
    units, kinds = list(activations), np.array(list(activations.values()))
    taps = sorted({(link.source, link.delay) for link in model if link.source not in units})
    ours, theirs = (
        np.array([[weights.get(Link(source, unit, delay), 0.0) for source, delay in taps] for unit in units])
        for weights in (fold, model)
    )
    if len(units) < 2:
        return fold
    lengths = np.outer(np.linalg.norm(ours, axis=1), np.linalg.norm(theirs, axis=1))
    # Among units that read no tap, the small diagonal keeps the names as they are.
    likeness = np.abs(ours @ theirs.T) / (lengths + 1e-12) + 1e-6 * np.eye(len(units)) + (kinds[:, None] == kinds)
    names = {units[old]: units[new] for old, new in zip(*linear_sum_assignment(-likeness), strict=True)}
    moved = {Link(names.get(s, s), names.get(unit, unit), delay): weight for (s, unit, delay), weight in fold.items()}
    return moved if moved.keys() == fold.keys() else fold
