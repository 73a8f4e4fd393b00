"""Which models may be returned, by how far they go while the inputs are held."""

import numpy as np
from scipy.signal import lfilter

from narxsearch.selection.final_models import choose
from narxsearch.selection.held_inputs import HeldInputs
from narxsearch.selection.validation import Validation
from tests.evaluation.plants import problem_of
from tests.selection.fits import context_of, first_order, trial_of


def test_running_away_is_allowed_only_where_the_linear_and_the_best_model_do_too():
    u = np.random.default_rng(0).uniform(-1, 1, 500)
    problem = problem_of(np.roll(u, 1), u, horizon=None)
    stable, integrating, unstable = (first_order(problem, *each) for each in ((0.5, 0.5), (1.0, 0.01), (1.01, 0.5)))
    doubting, knowing = HeldInputs(problem, stable, integrating), HeldInputs(problem, integrating, integrating)
    assert doubting.excursion(stable) < 0.01
    # A step of 0.01 half-ranges a row, for one or two holds of 2,000 rows.
    assert 9 < doubting.excursion(integrating) < 20.5
    assert [doubting.allows(each) for each in (stable, integrating, unstable)] == [True, False, False]
    assert [knowing.allows(each) for each in (stable, integrating, unstable)] == [True, True, False]
    assert not doubting.warning("minimal", stable)
    assert "do not show" in doubting.warning("minimal", integrating)
    assert "integrates" in knowing.warning("minimal", integrating)


def test_a_network_that_runs_away_is_in_neither_model_however_well_it_validates():
    u = np.random.default_rng(0).choice([-1.0, 1.0], 501)
    u = np.diff(u) / 2  # Its sum stays small, so the rows cannot tell a leak from none.
    context = context_of(u, y := lfilter([0, 1], [1, -1], u))
    problem = context.problem
    runaway, *tame = (first_order(problem, pole, u.std() / y.std()) for pole in (1.0, 0.3, 0.2))
    trials = [trial_of(problem, *each) for each in zip(range(3), (runaway, *tame), (0.01, 0.5, 0.6), strict=True)]
    best, minimal, held = choose(context, Validation(problem, linear=tame[0]), trials, [])
    assert 0 not in [trial.number for trial in (*best.trials, minimal)] and held.allows(best.of_fold(0))
    # Where a linear fit leaves the range too, the rows do show it.
    leaky = first_order(problem, 0.8, u.std() / y.std())
    best, minimal, held = choose(context, Validation(problem, linear=leaky), trials, [])
    assert [trial.number for trial in (*best.trials, minimal)] == [0, 0]
    assert "integrates" in held.warning("minimal", runaway)


def slow_lag():
    """A lag that its noisy input never lets settle, and its fits with a multiple of the true gain."""
    u = np.random.default_rng(0).uniform(-1, 1, 1000)
    context = context_of(u, y := lfilter([0, 0.05], [1, -0.95], u))
    return context, lambda share, pole=0.95: first_order(context.problem, pole, share * 0.05 * u.std() / y.std())


def test_the_true_model_stays_where_it_just_leaves_the_range_and_the_linear_fit_just_does_not():
    context, fit = slow_lag()
    check = HeldInputs(problem := context.problem)
    assert check.excursion(fit(0.6)) < 1 < check.excursion(fit(1)) < 2.5
    trials = [trial_of(problem, 0, fit(1), 0.01), trial_of(problem, 1, fit(0.5), 0.5)]
    best, minimal, held = choose(context, Validation(problem, linear=fit(0.6)), trials, [])
    assert [trial.number for trial in (*best.trials, minimal)] == [0, 0]
    assert "never let it settle" in held.warning("best", fit(1))


def test_a_network_that_diverges_goes_though_the_linear_fit_leaves_the_range_and_the_rest_are_far_worse():
    context, fit = slow_lag()
    trials = [trial_of(context.problem, 0, fit(1, pole=1.01), 0.01), trial_of(context.problem, 1, fit(0.5), 0.5)]
    best, minimal, held = choose(context, Validation(context.problem, linear=fit(1)), trials, [])
    assert [trial.number for trial in (*best.trials, minimal)] == [1, 1]
    assert "model diverges. The rows do not show" in held.warning("saved", fit(1, pole=1.01))
