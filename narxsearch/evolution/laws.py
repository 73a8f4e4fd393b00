"""Finding a law: the few terms of a library that would best take the place of a parent's whole readout.

Regression on noisy lagged outputs is biased, so the terms are evaluated along the parent's own run, and the run's error
is linearised in their weights. That is a Gauss-Newton step with a sparse answer, and a law's own run refines it.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from random import Random
from typing import NamedTuple

import numpy as np

from narxsearch.evaluation.candidate import Candidate
from narxsearch.evolution.individual import Individual, Weights
from narxsearch.evolution.library import BENDS, Regressor, library
from narxsearch.evolution.plan import (
    ERROR,
    HIDDEN,
    MEASURED,
    ONE,
    OUTPUT,
    ZERO,
    Link,
    Plan,
    free_names,
    is_term,
    links_of,
)
from narxsearch.evolution.subsets import LeastSquares, subsets
from narxsearch.evolution.terms import reading
from narxsearch.models.graph import Edge, Network
from narxsearch.models.wiring import readout_units
from narxsearch.series.recordings import Span

# A law is proposed for each of these prices of complexity, as shares of the error. A parent that is far from the law
# leaves errors of linearisation, which only a high price keeps out.
SIZE_PRICES = (0.004, 0.015, 0.06)
MOST_TERMS, TERMS_A_TARGET, MOST_TARGETS = 5, 4, 4
REGRESSION_ROWS = 4000
# On fewer rows some term of the library fits by chance, and a square or a product then runs away on later ones.
FEWEST_ROWS = 150


class Law(NamedTuple):
    plan: Plan
    networks: list[Network]  # by fold, with the weights to start from


def is_law(plan: Plan) -> bool:
    """Whether the outputs sum terms alone, some through a unit of their own."""
    read = {link.source for link in plan.links} - {link.source for link in plan.fixed} - {ONE, *plan.units}
    return bool(read) and all(map(is_term, read)) and set(plan.units.values()) <= BENDS.keys()


def can_regress(parent: Individual) -> bool:
    """Whether the parent runs in the user's units, with no state but its outputs, so that a law could replace it."""
    plan, alphabet = parent.plan, parent.alphabet
    if alphabet.problem.table.own_scale or len(alphabet.outputs) > MOST_TARGETS or parent.transform != "none":
        return False
    if alphabet.problem.rows < FEWEST_ROWS:
        return False
    states = any(source[0] == ERROR or (source[0] == HIDDEN and delay) for source, _, delay in plan.links)
    return bool(plan.links) and not states and not plan.smoothing and plan.difference in ((), (1,))


def laws(parent: Individual, rng: Random) -> list[Law]:
    """Return the best law at each price."""
    alphabet, problem, chances = parent.alphabet, parent.alphabet.problem, library(parent, rng)
    regressors = list(chances)
    # In the whole library, near copies of a term can crowd a simple law out of the beam.
    parts = (np.flatnonzero(np.array([*chances.values()]) >= least) for least in (1.0, 0.0))
    sizes = np.array([regressor.complexity for regressor in regressors])
    most = MOST_TERMS + TERMS_A_TARGET * len(alphabet.outputs)
    whole = _Regression(parent, regressors).equations(problem.analysed_spans, 0)
    scored = {
        (changes, tuple(part[list(subset)].tolist())): (log, sizes[part[list(subset)]].sum())
        for part, changes in product(parts, whole)
        for subset, log in subsets(whole[changes].among(part.tolist()), SIZE_PRICES[1] * sizes[part], most).items()
    }
    if not scored:
        return []
    chosen = [min(scored, key=lambda key: round(scored[key][0] + p * scored[key][1], 6)) for p in SIZE_PRICES]
    used = sorted({column for _, subset in chosen for column in subset})
    regression = _Regression(parent, [regressors[column] for column in used])
    folds = [regression.equations(fold.training, index) for index, fold in enumerate(problem.folds)]
    # A law that runs on its own estimates through the warm-up does not start from the noise of one row.
    feedbacks, found = [MEASURED] if problem.task.measured else [OUTPUT, *[MEASURED] * is_law(parent.plan)], []
    for changes, subset in dict.fromkeys(chosen) if all(folds) else ():
        terms = [regressors[column] for column in subset]
        solutions = [fold[changes].among([used.index(column) for column in subset]).solution() for fold in folds]
        for feedback in feedbacks:
            units, links, gains = _graph(terms, feedback, ())
            starts = [Link(ZERO + feedback if changes else ZERO, output, 0) for output in alphabet.outputs]
            plan = alphabet.valid(Plan(units, (*links, *gains, *starts)))
            network = alphabet.network(plan, "none")
            weights = (gains | dict(zip(links, solution, strict=True)) for solution in solutions)
            found.append(Law(plan, [network.with_weights([fold[k] for k in links_of(network)]) for fold in weights]))
    return found


def _graph(
    regressors: Sequence[Regressor], feedback: str, taken: Sequence[str]
) -> tuple[dict[str, str], list[Link], Weights]:
    """The regressors' hidden units, each one's link into its output, and the links into the units with their gains."""
    units, links, gains, names = {}, [], {}, free_names(taken)
    for source, output, activation, gain in regressors:
        source = reading(source, MEASURED, feedback)
        if activation:
            unit = next(names)
            units[unit], gains[Link(source, unit, 0)], source = activation, gain, unit
        links.append(Link(source, output, 0))
    return units, links, gains


class _Regression:
    """A parent with more links into its outputs, at weight 0, and with nothing else left to train."""

    def __init__(self, parent: Individual, regressors: Sequence[Regressor]) -> None:
        alphabet, plan = parent.alphabet, parent.plan
        feedback = OUTPUT if parent.networks[0].memory and not plan.difference else MEASURED
        units, links, self.gains = _graph(regressors, feedback, list(plan.units))
        biases = [Link(ONE, output, 0) for output in alphabet.outputs]
        wider = replace(plan, units={**plan.units, **units}, links=(*plan.links, *links, *self.gains, *biases))
        network = alphabet.network(wider, "none")
        readouts = readout_units(network)
        sources = network.estimated if feedback == OUTPUT else network.estimated.values()
        self.parent, self.links = parent, links_of(network)
        # The outputs' last values are no links, since under differences those stand for the changes.
        extra = [Edge(source, unit, 1) for source, unit in zip(sources, readouts, strict=True)]
        self.network = network.with_edges([*network.edges, *extra])
        self.read = [link for link in self.links if link.unit[0] == OUTPUT]
        place = {link: index for index, link in enumerate(self.read)}
        self.columns = [place[link] for link in links]
        scales = alphabet.problem.differencing(plan.difference, "none").scales or (1.0,) * len(readouts)
        self.scales = np.array([scales[int(link.unit[1:]) - 1] for link in (*self.read, *biases)])
        # What a law starts from, by whether it gives changes, and what the parent does, as weights of the columns.
        self.starts = {changes: np.zeros(len(self.scales)) for changes in (True, False)}
        self.given = np.zeros(len(self.scales))
        for target, (output, bias) in enumerate(zip(alphabet.outputs, biases, strict=True)):
            mean, scale = alphabet.scalings("none")[output]
            fixed = [link.source for link in plan.fixed if link.unit == output]
            self.starts[False][place[bias]], self.starts[True][len(place) + target] = -mean / scale, 1.0
            self.given[place[bias]] = -mean / scale * fixed.count(ZERO)
            self.given[len(place) + target] = bool(plan.difference) + len(fixed) - fixed.count(ZERO)

    def equations(self, spans: tuple[Span, ...], fold: int) -> dict[bool, LeastSquares]:
        """Return the regression for a law of the changes and for one of the values; nothing if the parent diverges."""
        trained, known = self.parent.trial.candidate, self.parent.weights[fold] | self.gains
        weights = [known.get(link, 0.0) for link in self.links]
        network = self.network.with_weights([*weights, *[0.0] * self.network.targets])
        readouts = set(readout_units(network))
        network = network.with_edges(e if e.unit in readouts else e._replace(fixed=True) for e in network.edges)
        candidate = Candidate(network, "none", replace(trained.settings, engine="kernel"), trained.seed)
        training = candidate.training_set(self.parent.alphabet.problem, spans, fold)
        windows = training.windows(network, rows=REGRESSION_ROWS)
        loss, gradient, gram = training.engine(network).normal_equations(network.weights, windows)
        with np.errstate(all="ignore"):
            if not loss + np.abs(gram).sum() < 1e100:
                return {}
        gradient, gram, found = gradient / self.scales, gram / self.scales / self.scales[:, None], {}
        for changes, start in self.starts.items():
            own = network.weights * self.scales + self.given - start
            moment = gram @ own - gradient
            squares = max(loss + own @ (moment - gradient), 0.0)
            found[changes] = LeastSquares(gram, moment, squares).among(self.columns)
        return found
