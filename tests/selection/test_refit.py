import numpy as np
import pytest
from scipy.signal import lfilter

from benchmarks.local import local_search
from narxsearch import Search
from narxsearch.evaluation.candidate import Candidate
from narxsearch.evaluation.trial import Trial
from narxsearch.models.ensemble import Ensemble
from narxsearch.models.families import Layout
from narxsearch.models.families.perceptrons import linear
from narxsearch.models.graph import Tap
from narxsearch.selection.final_models import fit_final_models
from narxsearch.selection.refit import refit, starts
from narxsearch.series.recordings import Recordings
from narxsearch.tasks.forecast import Forecast
from narxsearch.training.settings import TrainingSettings
from tests.evaluation.plants import ARX, feedback, plant, problem_of


def test_the_final_fit_learns_from_rows_that_the_folds_never_had():
    y, u = plant(noise=0.01)
    problem = problem_of(y, u)
    candidate = Candidate(linear(ARX), "none", TrainingSettings(), 0)
    trial = Trial(0, candidate, candidate.run(problem))
    slower = lfilter([0, 0, 0, 1], [1, -1.2, 0.5], u)
    other = problem.over(Recordings(u[None], slower[None], None, problem.spans), problem.table)
    refitted = refit(other, trial, starts(trial)[0], np.inf)
    assert isinstance(refitted, Ensemble)
    np.testing.assert_allclose(feedback(refitted), [1.2, -0.5], atol=1e-3)


def test_the_final_fit_of_an_integrator_removes_the_drift_that_short_windows_leave():
    u, noise = np.random.default_rng(0).normal(size=(2, 3000))
    problem = problem_of(np.cumsum(u + 0.3 * noise), u, None)
    layout = Layout(1, 1, (Tap(1, 0),), (), free_run=True, differencing=problem.differencing((1,), "none"))
    candidate = Candidate(linear(layout), "none", TrainingSettings(window=10), 0)
    trial = Trial(0, candidate, candidate.run(problem))
    refitted = refit(problem, trial, starts(trial)[0], np.inf)
    y, first = problem.targets[0], problem.task.warmup
    sums = np.column_stack([np.cumsum(u[first:]), np.arange(1, len(y) - first + 1)])
    least = np.sqrt(np.linalg.lstsq(sums, y[first:] - y[first - 1])[1][0] / len(sums)) / y.std()
    assert problem.whole_error(refitted) == pytest.approx(least, rel=0.01)
    assert min(map(problem.whole_error, trial.outcome.fits)) > 1.05 * least


def test_a_final_fit_past_the_deadline_still_learns_the_latest_rows():
    y, u = plant(noise=0.01)
    problem, candidate = problem_of(y, u), Candidate(linear(ARX), "none", TrainingSettings(), 0)
    trial = Trial(0, candidate, candidate.run(problem))
    other = problem.over(
        Recordings(u[None], lfilter([0, 0, 0, 1], [1, -1.2, 0.5], u)[None], None, problem.spans), problem.table
    )
    refitted = refit(other, trial, trial.outcome.fits[0], deadline=0.0)
    np.testing.assert_allclose(feedback(refitted), [1.2, -0.5], atol=0.03)


def test_a_model_whose_final_fits_all_fail_is_named(monkeypatch, caplog):
    y, _ = plant(200, noise=0.1)
    context, trials, *_ = local_search(Search(trials=1, family="linear", test=0), y)
    assert not caplog.text
    monkeypatch.setattr(Forecast, "fault", lambda *_: "unstable")
    assert refit(context.problem, trials[0], starts(trials[0])[0], np.inf) is None
    models = fit_final_models(context, trials, [], {}, np.inf)
    assert models.best.model.ensemble.members[0].network.edges == trials[0].outcome.fits[0].members[0].network.edges
    assert "have not learnt the latest rows: best, minimal" in caplog.text
