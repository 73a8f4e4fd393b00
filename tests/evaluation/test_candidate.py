from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from narxsearch.evaluation.candidate import Candidate, Outcome
from narxsearch.evaluation.folds import make_folds
from narxsearch.evaluation.lag_analysis import LagAnalysis
from narxsearch.evaluation.problem import Problem
from narxsearch.evaluation.trial import Trial, pareto_front
from narxsearch.models.ensemble import Ensemble
from narxsearch.models.families import Layout, linear, narx
from narxsearch.models.graph import Tap
from narxsearch.selection.ensemble import choose_ensemble, relatives, trusted
from narxsearch.selection.refit import refit
from narxsearch.series.recordings import Input, Recordings, Roles, Span
from narxsearch.training.curriculum import window_lengths
from narxsearch.training.settings import TrainingSettings

ARX = Layout(1, 1, (Tap(1, 3),), (1, 2), free_run=True)


def problem_of(y, u=None, horizon=1, spans=None):
    roles = Roles(("y",), () if u is None else (Input("u"),))
    inputs = np.empty((0, len(y))) if u is None else u[None]
    return Problem.of(roles, Recordings(inputs, y[None], None, spans or (Span(0, len(y)),)), horizon, 10)


def plant(rows=600, noise=0.0):
    """y(t) = 1.5 y(t-1) - 0.7 y(t-2) + u(t-3), measured with noise."""
    u, error = np.random.default_rng(0).normal(size=(2, rows))
    return lfilter([0, 0, 0, 1], [1, -1.5, 0.7], u) + noise * error, u


def feedback(ensemble):
    return [edge.weight for edge in ensemble.members[0].network.edges if edge.source == 2]


@pytest.mark.parametrize("engine", ["kernel", "torch"])
def test_a_clean_linear_plant_is_found_exactly_through_gaps(engine):
    y, u = plant(200)
    y[[50, 120, 121]] = np.nan
    outcome = Candidate(linear(ARX), "none", TrainingSettings(window=1, engine=engine), 0).run(problem_of(y, u, None))
    assert outcome.error < 1e-4
    np.testing.assert_allclose(feedback(outcome.fits[0]), [1.5, -0.7], atol=1e-4)


def test_training_in_closed_loop_is_not_biased_by_measurement_noise_as_one_step_is():
    problem = problem_of(*plant(1500, noise=1.0), horizon=None)
    one_step, closed = (Candidate(linear(ARX), "none", TrainingSettings(window=w), 0).run(problem) for w in (1, 200))
    assert abs(feedback(one_step.fits[0])[0] - 1.5) > 0.2
    np.testing.assert_allclose(feedback(closed.fits[0]), [1.5, -0.7], atol=0.03)


@pytest.mark.parametrize(("trainer", "bound"), [("lm", 0.002), ("adam", 0.05)])
def test_the_logistic_map_is_learnt(trainer, bound):
    y = [0.3]
    for _ in range(300):
        y.append(3.9 * y[-1] * (1 - y[-1]))
    network = narx(Layout(0, 1, hidden=(4,)))
    assert (
        Candidate(network, "none", TrainingSettings(trainer, learning_rate=0.05), 0).run(problem_of(np.array(y))).error
        < bound
    )


@pytest.mark.parametrize("horizon", [1, 8, None])
def test_no_validation_row_reaches_the_weights_that_are_scored_on_it(horizon):
    problem = problem_of(*plant(noise=0.3), horizon=horizon)
    candidate = Candidate(
        narx(replace(ARX, linear_path=True)), "none", TrainingSettings(window=horizon or 40, iterations=5), 0
    )
    before = candidate.run(problem)
    for index, fold in enumerate(problem.folds):
        rows, reached = fold.validation.rows()
        targets = problem.targets.copy()
        targets[:, rows[reached]] += 1
        after = candidate.run(replace(problem, targets=targets, _signals={}))
        assert after.fits[index] == before.fits[index]
        assert after.fits[index - 1] != before.fits[index - 1]


def test_no_delay_crosses_from_one_recording_to_the_next():
    y = np.concatenate([level * 0.97 ** np.arange(60) for level in (5, -80, 300, 40)])
    problem = problem_of(y, horizon=5, spans=tuple(Span(at, at + 60) for at in range(0, 240, 60)))
    assert Candidate(linear(Layout(0, 1)), "none", TrainingSettings(window=5), 0).run(problem).error < 1e-6


@pytest.mark.parametrize("seed", range(30))
def test_folds_score_only_rows_that_they_do_not_train_on(seed):
    rng = np.random.default_rng(seed)
    edges = np.cumsum([0, *rng.integers(25, rng.choice([40, 400, 5000]), rng.choice([1, 2, 30]))])
    spans = [Span(*pair) for pair in zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True)]
    horizon = [None, 1, 4][seed % 3]
    for fold in make_folds(np.zeros((1, edges[-1])), spans, horizon, int(rng.integers(0, 9))):
        rows, reached = fold.validation.rows()
        trained = {row for span in fold.training for row in range(*span)}
        assert reached.any() and trained and not trained & set(rows[reached].tolist())
        recording = np.searchsorted(edges, [fold.validation.first, fold.validation.stop - 1], side="right")
        np.testing.assert_array_equal(*recording)


def test_a_network_that_diverges_is_a_failed_trial_and_never_on_the_front():
    explosive = linear(ARX)
    explosive = explosive.with_edges(edge._replace(weight=3.0, fixed=True) for edge in explosive.edges)
    candidate = Candidate(explosive, "none", TrainingSettings(), 0)
    outcome = candidate.run(problem_of(*plant(4000), horizon=None))
    assert (outcome.status, outcome.reason) == ("failed", "diverged on validation block 1")
    assert pareto_front([Trial(0, candidate, outcome)]) == []


def test_a_poor_trial_stops_after_its_first_fold():
    outcome = Candidate(linear(ARX), "none", TrainingSettings(), 0, cutoffs=(1e-3,)).run(problem_of(*plant(noise=1.0)))
    assert (outcome.status, len(outcome.running_errors), outcome.error) == ("stopped", 1, np.inf)


def test_windows_grow_to_the_task():
    assert [window_lengths(last) for last in (1, 6, 24, 216)] == [[1], [1, 6], [1, 5, 24], [1, 6, 36, 216]]


def test_the_front_holds_what_nothing_smaller_matches():
    candidate = Candidate(linear(ARX), "none", TrainingSettings(), 0, method="sweep", family="linear")
    points = [(5, 0.5), (2, 0.9), (9, 0.5), (5, 0.6), (12, 0.1)]
    trials = [Trial(n, candidate, Outcome("ok", running_errors=(e,), weights=w)) for n, (w, e) in enumerate(points)]
    assert [trial.number for trial in pareto_front(trials)] == [1, 0, 4]


def test_an_ensemble_keeps_the_weight_limit_and_leaves_poor_trials_out():
    problem = problem_of(*plant(noise=0.5))
    networks = [narx(replace(ARX, linear_path=True))] * 5 + [linear(replace(ARX, target_lags=(9,), input_taps=()))]
    candidates = [Candidate(network, "none", TrainingSettings(), seed) for seed, network in enumerate(networks)]
    trials = [Trial(n, c, c.run(problem)) for n, c in enumerate(candidates)]
    assert {trial.number for trial in choose_ensemble(problem, trials, 1000).trials} == set(range(5))
    assert len(choose_ensemble(problem, trials, 2 * networks[0].size + 1).trials) == 2


def test_one_line_of_descent_does_not_crowd_the_sweep_out_of_the_ensemble():
    problem = problem_of(*plant(noise=0.5))
    candidate = Candidate(narx(replace(ARX, linear_path=True)), "none", TrainingSettings(), 0)
    outcome = candidate.run(problem)
    trials = [Trial(n, candidate, outcome) for n in range(3)]
    for n in range(3, 12):
        bred = replace(candidate, method="evolve", params={"parent": n - 1})
        trials.append(Trial(n, bred, replace(outcome, selection_score=outcome.selection_score / (2 + n / 100))))
    assert [trial.number for trial in choose_ensemble(problem, trials, 1000).trials] == [11, 10, 9, 0, 1, 2]


@pytest.mark.parametrize(("rows", "gain", "kept"), [(50, 1.4, 100), (50, 1.5, 1000), (400, 1.2, 1000), (500, 1, 1000)])
def test_late_trials_count_on_few_rows_only_if_they_gain_more_than_luck_would(rows, gain, kept):
    candidate = Candidate(linear(ARX), "none", TrainingSettings(), 0, method="sweep", family="linear")
    trials = [Trial(n, candidate, Outcome("ok", selection_score=1 / gain if n == 999 else 1.0)) for n in range(1000)]
    assert trusted(trials, rows) == trials[:kept]


def test_the_final_fit_learns_from_rows_that_the_folds_never_had():
    y, u = plant(noise=0.01)
    problem = problem_of(y, u)
    candidate = Candidate(linear(ARX), "none", TrainingSettings(), 0)
    trial = Trial(0, candidate, candidate.run(problem))
    slower = lfilter([0, 0, 0, 1], [1, -1.2, 0.5], u)
    other = problem.over(Recordings(u[None], slower[None], None, problem.spans))
    (refitted,) = refit(other, trial, trial.outcome.fits, 1, np.inf)
    assert isinstance(refitted, Ensemble)
    np.testing.assert_allclose(feedback(refitted), [1.2, -0.5], atol=1e-3)


def test_an_inputs_dead_time_is_found_even_past_the_densely_screened_lags():
    for dead_time in (3, 90):
        u, error = np.random.default_rng(0).normal(size=(2, 3000))
        y = lfilter([0] * dead_time + [1], [1, -0.6], u + 0.1 * np.roll(error, 5))
        assert LagAnalysis.of(problem_of(y, u, None), (), 120).dead_times == {1: dead_time}


def test_members_that_err_alike_share_one_vote():
    distinct = np.random.default_rng(0).normal(size=(5, 500))
    counts = relatives(distinct[[0, 0, 0, 1, 2, 3, 4]])
    votes = 1 / counts
    assert votes[:3].sum() < 2 * votes[3:].min() and counts[0] > 3 > counts[3:].max()


def test_the_final_fit_of_an_integrator_removes_the_drift_that_short_windows_leave():
    u, noise = np.random.default_rng(0).normal(size=(2, 3000))
    problem = problem_of(np.cumsum(u + 0.3 * noise), u, None)
    layout = Layout(1, 1, (Tap(1, 0),), (), free_run=True, differencing=problem.differencing((1,), "none"))
    candidate = Candidate(linear(layout), "none", TrainingSettings(window=10), 0)
    trial = Trial(0, candidate, candidate.run(problem))
    (refitted,) = refit(problem, trial, trial.outcome.fits, 1, np.inf)
    y, first = problem.targets[0], problem.lead
    sums = np.column_stack([np.cumsum(u[first:]), np.arange(1, len(y) - first + 1)])
    least = np.sqrt(np.linalg.lstsq(sums, y[first:] - y[first - 1])[1][0] / len(sums)) / y.std()
    assert problem.whole_error(refitted) == pytest.approx(least, rel=0.01)
    assert min(map(problem.whole_error, trial.outcome.fits)) > 1.05 * least
