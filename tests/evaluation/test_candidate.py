from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from narxsearch.evaluation.candidate import Candidate, Outcome
from narxsearch.evaluation.lag_analysis import LagAnalysis
from narxsearch.evaluation.trial import Trial, pareto_front
from narxsearch.models.families import Layout
from narxsearch.models.families.perceptrons import linear, narx
from narxsearch.series.recordings import Span
from narxsearch.training.curriculum import window_lengths
from narxsearch.training.settings import TrainingSettings
from tests.evaluation.plants import ARX, feedback, plant, problem_of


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
        assert index == 0 or after.fits[0] != before.fits[0]


def test_no_delay_crosses_from_one_recording_to_the_next():
    y = np.concatenate([level * 0.97 ** np.arange(60) for level in (5, -80, 300, 40)])
    problem = problem_of(y, horizon=5, spans=tuple(Span(at, at + 60) for at in range(0, 240, 60)))
    assert Candidate(linear(Layout(0, 1)), "none", TrainingSettings(window=5), 0).run(problem).error < 1e-6


def test_a_network_that_diverges_is_a_failed_trial_and_never_on_the_front():
    explosive = linear(ARX)
    explosive = explosive.with_edges(edge._replace(weight=3.0, fixed=True) for edge in explosive.edges)
    candidate = Candidate(explosive, "none", TrainingSettings(), 0)
    outcome = candidate.run(problem_of(*plant(4000), horizon=None))
    assert (outcome.status, outcome.reason) == ("failed", "diverged on validation block 3")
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


def test_an_inputs_dead_time_is_found_even_past_the_densely_screened_lags():
    for dead_time in (3, 90):
        u, error = np.random.default_rng(0).normal(size=(2, 3000))
        y = lfilter([0] * dead_time + [1], [1, -0.6], u + 0.1 * np.roll(error, 5))
        assert LagAnalysis.of(problem_of(y, u, None), (), 120).dead_times == {1: dead_time}


def test_forward_folds_train_on_the_past_alone_and_never_see_the_holdout():
    problem = problem_of(*plant(2000, noise=0.3), horizon=4)
    first_held = problem.holdout.validation.origin.min()
    assert first_held == 1750 and problem.analysed_spans == (Span(0, 1750),)
    for fold in problem.folds:
        assert fold.training == (Span(0, fold.validation.origin.min()),) and fold.validation.stop.max() <= first_held
    recency = [problem.weights(fold.validation).mean() for fold in problem.folds]
    assert recency == sorted(recency, reverse=True)
    candidate, changed = Candidate(linear(ARX), "none", TrainingSettings(), 0), problem.targets.copy()
    changed[:, first_held:] += 50
    assert candidate.run(replace(problem, targets=changed, _signals={})) == candidate.run(problem)


def test_a_gap_after_a_held_out_block_is_not_filled_from_it():
    y, u = plant(600, noise=0.3)
    after = problem_of(y, u, None).folds[1].training[1].start
    y[after : after + 3] = np.nan
    problem = problem_of(y, u, None)
    spans = (Span(0, 100), Span(after, 600))
    assert problem.signals("none").history[-1, after] != 0
    assert not problem.training_signals("none", spans, 0).history[-1, after : after + 3].any()


@pytest.mark.parametrize(("metric", "loss", "expected"), [("rmse", "squared", 1.0), ("mae", "absolute", np.log(2))])
def test_the_loss_that_suits_the_metric_gives_the_mean_or_the_median(metric, loss, expected):
    y = np.random.default_rng(0).exponential(size=4000)
    problem = replace(problem_of(y), metric=metric)
    outcome = Candidate(linear(Layout(0, 1, target_lags=())), "none", TrainingSettings(loss=loss), 0).run(problem)
    assert problem.predict(outcome.fits[0], problem.folds[0].validation).mean() == pytest.approx(expected, abs=0.11)
    assert outcome.error == pytest.approx({"rmse": 1.0, "mae": np.log(2)}[metric], rel=0.1)
