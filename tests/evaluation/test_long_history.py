import numpy as np
import pandas as pd

import narxsearch
from narxsearch.evaluation import problem as problems
from narxsearch.search.baselines import baselines
from narxsearch.search.context import SearchContext
from narxsearch.search.dataset import read_dataset


def test_a_forecaster_is_scored_alike_without_the_rows_that_it_has_forgotten(monkeypatch):
    rng, rows = np.random.default_rng(0), np.arange(6000)
    frame = pd.DataFrame({"y": rng.normal(size=len(rows)).cumsum() + 5 * np.sin(rows * np.pi / 2)})
    search = narxsearch.Search(horizon=3, season=4, test=0)
    context = SearchContext.of(search, read_dataset(search, frame))
    (ets,) = (trial.outcome.fits[0] for trial in baselines(context) if trial.candidate.family == "ets")
    problem = context.problem
    whole = problem.predict(ets, problem.holdout.validation)

    monkeypatch.setattr(problems, "RECENT_ROWS", 2000)
    problem.targets[:, :2500] = 1e30
    np.testing.assert_allclose(problem.predict(ets, problem.holdout.validation), whole, atol=1e-3)
