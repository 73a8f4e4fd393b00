import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import signal

from narxsearch.analysis.linearisation import Linearisation, linearise
from narxsearch.analysis.summary import summary
from narxsearch.errors import InputError
from narxsearch.models.ensemble import Ensemble, Member
from narxsearch.models.families import FAMILIES
from narxsearch.models.graph import Edge, Network, Unit
from narxsearch.series.recordings import Input, Roles
from tests.analysis.systems import SCALING, arx, arx_member, plant, saturating
from tests.export.events import event_model
from tests.models.graphs import random_network
from tests.models.made_models import family_model, model_of, random_model

TWO_BY_TWO = Roles(("y", "z"), (Input("u"), Input("mode", levels=("high", "low")), Input("v")))


def said(model, at=None):
    return " ".join(" ".join(summary(Linearisation(model, at))).split())


def poles(model, at=None):
    return [pole.value for pole in Linearisation(model, at).poles]


def test_a_first_order_lag_with_dead_time():
    pole = math.exp(-0.5 / 8)
    model = arx({1: pole}, {7: 3 * (1 - pole)}, constant=2 * (1 - pole))
    found = Linearisation(model, {"u": 1.5})
    assert (found.level.item(), found.gain[1].item(), found.dead_rows.item()) == pytest.approx((6.5, 3, 7))
    text = said(model, {"u": 1.5})
    assert "sampling time 0.5 s inputs u = 1.5 equilibrium y = 6.5 behaviour stable" in text
    assert "u y 3 3.5 s 11 s 0 %" in text and "0.93941 8 s" in text
    assert Linearisation(model).level.item() == pytest.approx(14)


def test_a_resonance():
    (numerator,), denominator, _ = signal.cont2discrete(([2 * 0.64], [1, 2 * 0.1 * 0.8, 0.64]), 0.5)
    model = arx({1: -denominator[1], 2: -denominator[2]}, {1: numerator[1], 2: numerator[2]})
    (pole,) = Linearisation(model).poles
    expected = (0.1, 1 / 0.08, 2 * math.pi / (0.8 * math.sqrt(0.99)))
    assert (pole.damping, 0.5 * pole.time_constant, 0.5 * pole.period) == pytest.approx(expected)
    assert "73 %" in said(model)
    angles = np.array([0.01, 0.4, 3.0])
    response = Linearisation(model).frequency_response(angles).ravel()
    np.testing.assert_allclose(response, signal.freqz(numerator, denominator, angles)[1])


def test_python_control_takes_the_system_and_closes_a_loop():
    import control

    system = linearise(arx({1: 1.4, 2: -0.45}, {1: 0.1, 2: 0.05}))
    taken = control.ss(system.A, system.B, system.C, system.D, system.dt)
    assert (taken.dt, taken.nstates, control.dcgain(taken)) == pytest.approx((0.5, 2, 3))
    assert sorted(taken.poles().real) == pytest.approx([0.5, 0.9])
    assert control.dcgain(control.feedback(taken, 1)) == pytest.approx(0.75)


@pytest.mark.parametrize("dead", [1, 40])
@pytest.mark.parametrize("zero", [0.5, 0.501])
def test_a_pole_that_a_zero_cancels_is_not_reported(zero, dead):
    assert poles(arx({1: 1.4, 2: -0.45}, {dead: 1, dead + 1: -zero})) == pytest.approx([0.9])


def test_a_cancelled_season_is_not_reported():
    assert poles(arx({1: 0.5, 4: 1, 5: -0.5}, {1: 1, 5: -1})) == pytest.approx([0.5])


def test_fast_and_repeated_poles_are_reported():
    assert poles(arx({1: 1.29, 2: -0.297}, {1: 1})) == pytest.approx([0.99, 0.3])
    assert poles(arx({1: 1.6, 2: -0.64}, {1: 1})) == pytest.approx([0.8, 0.8], abs=1e-6)


def test_an_integrator_has_a_rate_and_no_gain():
    model = arx({1: 1.5, 2: -0.5}, {1: 0.2}, constant=-0.2)
    text = said(model, {"u": 3})
    assert "behaviour integrator" in text and "ramp y +1.6 per s" in text and "u y 0.8 per s" in text
    assert "equilibrium y = 10" in said(model, {"u": 1})
    assert "u y 0.8 per s^2" in said(arx({1: 2, 2: -1}, {1: 0.2}))


def test_an_integrator_is_linearised_at_its_steady_speed():
    # The change d follows d(t) = 0.5 tanh(d(t-1)) + u(t-1), and the input is that for which d = 1.
    edges = (Edge(2, 0, 1, 1), Edge(2, 0, 2, -1), Edge(3, 1, 0, 0.5), Edge(2, 1, 1, 1), Edge(1, 1, 1, 1))
    model = plant(Member(Network(1, (Unit("h1", "tanh"), Unit("y1", "linear")), (1,), edges), SCALING))
    found = Linearisation(model, {"u": 4 + 2.5 * (1 - 0.5 * math.tanh(1))})
    assert found.ramp.item() == pytest.approx(5)
    assert [pole.value for pole in found.poles] == pytest.approx([1, 0.5 / math.cosh(1) ** 2])


def test_unstable_undamped_and_missing_equilibria_are_named():
    assert "equilibrium y = -40 behaviour unstable" in said(arx({1: 1.1}, {1: 1}))
    assert "behaviour undamped" in said(arx({1: 1, 2: -1}, {1: 1}))
    assert "behaviour unstable" in said(saturating(-3, 1), {"u": 4.5})
    edges = (Edge(2, 0, 1, 1, True), Edge(2, 0, 1, 1, True), Edge(3, 1, 0, 1), Edge(0, 1, 0, 1), Edge(1, 1, 1, 1))
    squared = Network(1, (Unit("p", "product"), Unit("y1", "linear")), (1,), edges)  # y = y² + 1 has no root.
    assert "no equilibrium was found" in said(plant(Member(squared, SCALING)))


def test_of_several_equilibria_the_one_that_a_free_run_reaches():
    found = Linearisation(saturating(2, 1), {"u": 4.1})
    assert found.level.item() > 14 and all(pole.decays for pole in found.poles)


def test_the_static_curve_of_a_saturation():
    values = np.linspace(-2, 10, 7)
    levels, ramps = Linearisation(saturating(0, 1, carried=0.5)).static_curve(0, values)
    np.testing.assert_allclose(levels[:, 0], 10 + 10 * np.tanh((values - 4) / 2.5))
    assert not ramps.any()


def test_dozens_of_like_networks_have_one_pole():
    rng = np.random.default_rng(0)
    members = []
    for slow, stray in zip(rng.normal(0.9, 0.005, 40), rng.uniform(-0.8, 0.8, 40), strict=True):
        members.append(arx_member({1: slow + stray, 2: -slow * stray}, {2: 1 - slow, 3: (slow - 1) * (stray + 0.003)}))
    assert poles(plant(*members, combine="winsorised mean")) == pytest.approx([0.9], abs=0.005)


def test_the_integrators_of_an_ensemble_are_one_state():
    model = plant(arx_member({1: 1}, {1: 1}), arx_member({1: 1}, {1: 3}))
    assert poles(model) == [1]
    assert sum(abs(np.linalg.eigvals(linearise(model).A) - 1) < 1e-6) == 1


def test_a_network_that_runs_away_is_outweighed():
    members = [arx_member({1: 0.5}, {1: gain}) for gain in (1, 2, 3, 4)] + [arx_member({1: 1}, {1: 1})]
    text = said(plant(*members, combine="median"))
    assert "equilibrium y = 24 behaviour stable" in text and "u y 6 " in text and "1 network " in text
    assert "behaviour integrator" in said(plant(*members))


def test_a_series_without_inputs_responds_to_a_disturbance():
    network = Network(0, (Unit("y1", "linear"),), (0,), (Edge(1, 0, 1, 0.9), Edge(1, 0, 2, -0.81)))
    model = model_of(Ensemble.single(network, SCALING), Roles(("y",)))
    assert Linearisation(model).poles[0].period == pytest.approx(6)
    np.testing.assert_allclose(signal.dimpulse(linearise(model), n=3)[1][0].ravel(), [1, 0.9, 0], atol=1e-12)


def test_a_model_without_dynamics_or_edges():
    assert "u y 2 0 s 0 s 0 % Poles: none" in said(arx({}, {0: 2}))
    assert signal.dstep(linearise(arx({}, {0: 2})), n=2)[1][0].ravel() == pytest.approx([2, 2])
    assert "u y 0 - - -" in said(plant(Member(Network(1, (Unit("y1", "linear"),), (0,), ()), SCALING)))


def assert_follows_small_steps(model, at, stepped=("u", "v")):
    found, system, targets = Linearisation(model, at), linearise(model, at), list(model.roles.targets)
    frame = pd.DataFrame(at, index=range(440))
    np.testing.assert_allclose(model.simulate(frame, 0)[targets].iloc[399], found.level, rtol=1e-7)
    for name in stepped:
        place, change = found.input_names.index(name), 1e-5 * (frame.index >= 400)
        up, down = (model.simulate(frame.assign(**{name: at[name] + side * change}), 0) for side in (1, -1))
        expected = (up[targets] - down[targets])[400:] / 2e-5
        np.testing.assert_allclose(signal.dstep(system, n=40)[1][place], expected, atol=1e-6)
    steady = system.C @ np.linalg.solve(np.eye(len(system.A)) - system.A, system.B) + system.D
    np.testing.assert_allclose(found.gain[1], steady, atol=1e-8)


AT = {"u": 5.0, "mode": "low", "v": 3.0}


# Theta drifts, so it has no equilibrium to step from.
@pytest.mark.parametrize("family", [name for name in FAMILIES if name not in ("theta", "direct")])
def test_every_family_follows_small_steps(family):
    transform = ["log", "sqrt", "none"][list(FAMILIES).index(family) % 3]
    assert_follows_small_steps(family_model(family, roles=TWO_BY_TWO, transform=transform, error_lags=(1,)), AT)


@pytest.mark.parametrize("seed", range(9))
def test_random_ensembles_follow_small_steps(seed):
    rng, combine = np.random.default_rng(seed), ["mean", "winsorised mean", "median"][seed % 3]
    model = random_model(rng, TWO_BY_TWO, members=[1, 7, 12][seed // 3], combine=combine, direct=seed == 7)
    networks = [replace(random_network(rng, 4, 2, products=True), past=()) for _ in model.ensemble.members]
    members = [replace(old, network=new) for old, new in zip(model.ensemble.members, networks, strict=True)]
    assert_follows_small_steps(replace(model, ensemble=Ensemble(tuple(members), combine)), AT)


def test_events_stay_away_and_bounds_are_noted():
    model = event_model(np.random.default_rng(0))
    assert Linearisation(model).input_names == ["u", "offer"]
    assert "beyond the model's bounds" in said(replace(model, bounds=(100.0, None)))
    assert "outside the training range" in said(replace(arx({}, {0: 2}), input_ranges=((0, 8),)), {"u": 9})


@pytest.mark.parametrize(
    ("at", "message"),
    [
        ({"uu": 1}, "Did you mean 'u'"),
        ({"u": math.nan}, "a number"),
        ({"mode": 1}, "one of 'high'"),
        ([1], "each name"),
    ],
)
def test_a_bad_operating_point(at, message):
    with pytest.raises(InputError, match=message):
        linearise(family_model("narx", roles=TWO_BY_TWO), at)
