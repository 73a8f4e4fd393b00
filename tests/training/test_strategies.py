import numpy as np
import pytest
from scipy.signal import lfilter

from narxsearch.models.ensemble import Ensemble, Origins
from narxsearch.models.families import FAMILIES
from narxsearch.models.file import decode_ensemble, encode_ensemble
from narxsearch.models.initialisers import initialised
from narxsearch.series.transforms import Transform
from narxsearch.training.strategies import ahead
from tests.training.systems import error_of, fitted, network_for, plant, problem_of


def autoregression(horizon, noise=0.0):
    rng = np.random.default_rng(0)
    return problem_of([], lfilter([1], [1, -0.9], rng.normal(size=4000)) + noise * rng.normal(size=4000), horizon)


def slope(member):
    return member.network.trained[-1].weight


def test_direct_networks_learn_the_powers_of_an_autoregression():
    problem = autoregression(4)
    found = fitted(problem, network_for(problem, "linear"), strategy="direct", window=4)
    assert [(member.step, member.network.lags()[1]) for member in found.members] == [(h, [h]) for h in (1, 2, 3, 4)]
    assert [slope(member) for member in found.members] == pytest.approx(0.9 ** np.arange(1, 5), abs=0.03)


def test_under_noise_the_closed_loop_and_direct_fits_beat_the_iterated_one():
    problem = autoregression(8, noise=2.0)
    network = network_for(problem, "linear")
    fits = {name: fitted(problem, network, strategy=name, window=8) for name in ("iterated", "corrected", "direct")}
    assert fits["iterated"] == fitted(problem, network, window=1)
    assert (
        error_of(problem, fits["direct"]) < error_of(problem, fits["corrected"]) < error_of(problem, fits["iterated"])
    )


def test_seasonal_lags_stay_where_they_are():
    network = network_for(autoregression(1), "linear", target_lags=(1, 2, 24, 25, 168))
    assert ahead(network, 6).lags()[1] == [6, 7, 24, 25, 168]
    assert ahead(network, 24).lags()[1] == [24, 25, 26, 27, 168]


@pytest.mark.parametrize("family", [name for name, family in FAMILIES.items() if family.direct])
@pytest.mark.parametrize("differences", [(), (1,), (1, 4)])
def test_a_direct_network_reads_nothing_newer_than_its_step(family, differences):
    problem = problem_of(*plant(80))
    network = network_for(problem, family, error_lags=(1,), differencing=problem.differencing(differences, "none"))
    moved = initialised(ahead(network, 6), "small", np.random.default_rng(0))
    ensemble = Ensemble.single(moved, problem.transforms["none"])
    moved.check()
    assert moved.size == network.size
    last = [problem.predict(ensemble, Origins(*np.array([[0], [origin], [60]])))[0, 0, -1] for origin in (59, 54, 53)]
    assert last[0] == pytest.approx(last[1]) and last[0] != pytest.approx(last[2])


def test_undoing_differences_still_carries_on_a_trend_with_a_season():
    y = 0.5 * np.arange(40) + np.tile([3.0, -1, 0, 7], 10)
    problem = problem_of([], y)
    silent = ahead(network_for(problem, "linear", differencing=problem.differencing((1, 4), "none")), 6)
    predicted = problem.predict(Ensemble.single(silent, (Transform(),)), Origins(*np.array([[0], [30], [40]])))
    np.testing.assert_allclose(predicted[0, 0], y[30:])


@pytest.mark.parametrize(("trainer", "boost"), [("lm", 0), ("lm", 3), ("cbptt", 0), ("delays", 2)])
@pytest.mark.parametrize("limit", [20, 200])
def test_direct_ensembles_keep_to_the_limit_load_and_refit(trainer, boost, limit):
    problem = problem_of(*plant(), 4)
    options = {"trainer": trainer, "boost": boost, "strategy": "direct", "max_weights": limit, "iterations": 6}
    found = fitted(problem, network_for(problem), **options)
    assert found.size <= limit and found.members[-1].step == (2 if limit == 20 else 4)
    assert all(member.network.lags()[2][0] >= member.step for member in found.members)
    assert decode_ensemble(encode_ensemble(found)) == found
    again = fitted(problem, found, **options)
    assert [(m.step, m.network.lags()) for m in again.members] == [(m.step, m.network.lags()) for m in found.members]
    assert error_of(problem, again) < 0.6
