"""Small problems, and evolution run on them in this process."""

from dataclasses import replace

from benchmarks.systems import SYSTEMS
from narxsearch.evolution.alphabet import Alphabet
from narxsearch.evolution.loop import evolve
from narxsearch.evolution.mutations import layered
from narxsearch.evolution.settings import EvolutionSettings
from narxsearch.models.ensemble import Ensemble
from narxsearch.series.recordings import Input, Recordings, Roles, Span
from narxsearch.training.evidence import Evidence
from narxsearch.training.lesson import Recipe
from narxsearch.training.problem import Problem
from narxsearch.training.trial import Trial
from narxsearch.training.validation import Candidate


def problem_of(frame, targets=("y",), past=(), horizon=1):
    inputs = [name for name in frame if name not in targets]
    roles = Roles(tuple(targets), tuple(Input(name, name in past) for name in inputs))
    columns = (frame[names].to_numpy(float).T.copy() for names in (inputs, list(targets)))
    return Problem.of(roles, Recordings(*columns, None, (Span(0, len(frame)),)), horizon, 12)


def alphabet_of(system="saturation", rows=300, max_lag=12, seasons=(), **task):
    problem = problem_of(SYSTEMS[system].frame(0, rows), **task)
    return Alphabet(problem, Evidence.of(problem, seasons, max_lag))


def network_of(alphabet, genome):
    return alphabet.network(alphabet.develop(genome), "none")


class Spent(Exception):
    pass


def evolved(alphabet, count, *, seed=0, earlier=(), answer=None, settings=None, batch=None, **recipe):
    """The trials, and what was reported. `answer(number, proposal)` stands in for training."""
    trials, reports = [], []

    def evaluate(proposals):
        for proposal in proposals:
            if len(trials) == count:
                raise Spent
            given = proposal.candidate
            outcome = answer(len(trials), proposal) if answer else given.run(alphabet.problem)
            kept = Candidate(given.network, given.transform, given.recipe, given.seed)
            trials.append(Trial(len(earlier) + len(trials), replace(proposal, candidate=kept), outcome))
        return trials[-len(proposals) :]

    base = Candidate(network_of(alphabet, layered(alphabet, [], 0)), "none", Recipe(**{"iterations": 20, **recipe}), 0)
    try:
        given = (base, settings or EvolutionSettings(), earlier, evaluate, reports.append, seed, batch)
        evolve(alphabet.problem, alphabet.evidence, *given)
    except Spent:
        return trials, reports
    return trials, None


def outputs(problem, network):
    return problem.predict(Ensemble.single(network, problem.transforms["none"]), problem.folds[0].validation)
