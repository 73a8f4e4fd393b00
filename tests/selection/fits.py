"""Fits and trials with given weights."""

import pandas as pd

from narxsearch import Search
from narxsearch.evaluation.candidate import Candidate, Outcome
from narxsearch.evaluation.trial import Trial
from narxsearch.models.ensemble import Ensemble
from narxsearch.models.families import Layout
from narxsearch.models.families.perceptrons import linear
from narxsearch.models.graph import Tap
from narxsearch.search.context import SearchContext
from narxsearch.search.dataset import read_dataset
from narxsearch.training.settings import TrainingSettings


def arx(problem, layout, weights):
    return Ensemble.single(linear(layout).with_weights(weights), problem.transforms["none"])


def first_order(problem, pole, gain):
    layout = Layout(1, 1, (Tap(1, 1),), (1,), free_run=True)
    sources = [(edge.source == 0, edge.source == 1) for edge in linear(layout).trained]
    return arx(problem, layout, [0.0 if bias else gain if read else pole for bias, read in sources])


def trial_of(problem, number, fit, error):
    outcome = Outcome("ok", fits=(fit,) * len(problem.folds), running_errors=(error,), weights=fit.size, score=error)
    return Trial(number, Candidate(fit.members[0].network, "none", TrainingSettings(), 0), outcome)


def context_of(u, y):
    spec = Search(target="y", inputs="u", simulate=True, test=0)
    return SearchContext.of(spec, read_dataset(spec, pd.DataFrame({"u": u, "y": y})))
