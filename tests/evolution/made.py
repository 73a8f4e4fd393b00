"""Small problems, and evolution run on them in this process."""

from benchmarks.systems import SYSTEMS
from narxsearch.evaluation.candidate import Candidate
from narxsearch.evaluation.lag_analysis import LagAnalysis
from narxsearch.evaluation.trial import Trial
from narxsearch.evolution.alphabet import Alphabet
from narxsearch.evolution.loop import evolve
from narxsearch.evolution.mutations import layered
from narxsearch.evolution.settings import EvolutionSettings
from narxsearch.models.ensemble import Ensemble
from narxsearch.series.recordings import Input, Recordings, Roles, Span
from narxsearch.training.settings import TrainingSettings
from tests.evaluation.plants import problem_on


def problem_of(frame, targets=("y",), past=(), horizon=1):
    inputs = [name for name in frame if name not in targets]
    roles = Roles(tuple(targets), tuple(Input(name, name in past) for name in inputs))
    columns = (frame[names].to_numpy(float).T.copy() for names in (inputs, list(targets)))
    return problem_on(roles, Recordings(*columns, None, (Span(0, len(frame)),)), horizon, 12)


def alphabet_of(system="saturation", rows=300, max_lag=12, seasons=(), **task):
    problem = problem_of(SYSTEMS[system].frame(0, rows), **task)
    return Alphabet(problem, LagAnalysis.of(problem, seasons, max_lag))


def network_of(alphabet, genome):
    return alphabet.network(alphabet.develop(genome), "none")


class Spent(Exception):
    pass


def evolved(alphabet, count, *, seed=0, earlier=(), answer=None, settings=None, batch=None, **training):
    """The trials, and what was reported. `answer(number, candidate)` stands in for training."""
    trials, reports = [], []

    def evaluate(candidates):
        for candidate in candidates:
            if len(trials) == count:
                raise Spent
            outcome = answer(len(trials), candidate) if answer else candidate.run(alphabet.problem)
            trials.append(Trial(len(earlier) + len(trials), candidate.recorded(), outcome))
        return trials[-len(candidates) :]

    base = Candidate(
        network_of(alphabet, layered(alphabet, [], 0)), "none", TrainingSettings(**{"iterations": 20, **training}), 0
    )
    try:
        given = (base, settings or EvolutionSettings(), earlier, evaluate, reports.append, seed, batch)
        evolve(alphabet.problem, alphabet.lag_analysis, *given)
    except Spent:
        return trials, reports
    return trials, None


def outputs(problem, network):
    return problem.predict(Ensemble.single(network, problem.transforms["none"]), problem.folds[0].validation)
