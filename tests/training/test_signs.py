"""`--sign`: raising an input at random rows never moves a prediction the other way."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from benchmarks.local import local_search
from narxsearch import Search, export_model, load
from narxsearch.errors import InputError
from narxsearch.export.summary import facts, summary
from narxsearch.models.ensemble import Member, Origins
from narxsearch.models.families import FAMILIES, Layout
from narxsearch.models.graph import Tap
from narxsearch.models.smoothing import Smoothing
from narxsearch.models.wiring import Differencing
from narxsearch.search.baselines import baselines
from narxsearch.search.context import SearchContext
from narxsearch.search.dataset import read_dataset
from narxsearch.series.features import Feature
from narxsearch.series.transforms import Transform
from narxsearch.training.signs.effects import Term, blind_to, effect_values, with_effects, without_effects
from narxsearch.training.signs.fitting import within_signs
from tests.export.stepping import arrays, run_python

ROWS, ORIGIN = 60, 30
TAPS = tuple(Tap(channel, delay) for channel in (1, 2, 3) for delay in (0, 1, 3))
PLAIN = Layout(3, 2, TAPS, (1, 2), hidden=(3,), linear_path=True)
LAYOUTS = {
    "plain": PLAIN,
    "sine": replace(PLAIN, activation="sin", hidden=(2, 2)),
    "differenced": replace(PLAIN, differencing=Differencing((1,), (0.5, 0.5)), error_lags=(1,)),
}
SMOOTHED = replace(PLAIN, smoothing=Smoothing(0.3, (4,), (0.2,), 0.1, 0.9), relative=(1, 2, 3), reads="levels")
SIGNS = {1: (-1, 1), 2: (1, 0)}


def drawn(network, rng):
    return network.with_weights(rng.normal(0, 0.2, len(network.trained)))


def response(network, channel, rng, earliest=ORIGIN):
    """Return how the predictions [target, step] and the inputs differ after a rise at random rows."""
    inputs, targets = rng.normal(size=(3, ROWS)), rng.normal(size=(2, ROWS))
    raised, member = inputs.copy(), Member(network, (Transform(),) * 2)
    raised[channel - 1, rng.integers(earliest, ROWS, 4)] += rng.uniform(0.1, 3, 4)
    origins = Origins(*np.array([[0], [ORIGIN], [ROWS]]))
    return (member.predict(raised, targets, origins) - member.predict(inputs, targets, origins))[:, 0], inputs, raised


@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_network_within_its_bounds_keeps_to_the_signs_in_a_free_run(layout):
    rng, against, moved = np.random.default_rng(0), 0, 0
    for name in sorted(FAMILIES.keys() - {"ets", "theta", "direct"}):
        free = drawn(FAMILIES[name].build(replace(LAYOUTS[layout], free_run=True)), rng)
        bounded = within_signs(free, SIGNS)
        assert within_signs(bounded, SIGNS) == bounded, name
        for channel, signs in SIGNS.items():
            change = response(bounded, channel, rng, earliest=0)[0] * np.c_[list(signs)]
            assert change.min() >= -1e-9, name
            moved += change.max() > 1e-3
            against += (response(free, channel, rng)[0] * np.c_[list(signs)]).min() < -1e-3
    assert min(against, moved) > len(FAMILIES) / 2


def test_any_forecaster_responds_exactly_as_its_effects_do():
    rng, features = np.random.default_rng(0), tuple(Feature(f"u{column}", "value", column) for column in range(3))
    effects = [
        {Term(1, 0): -0.5, Term(1, 1, "above", 0.5): -0.2, Term(2, 0, "lags", 3.0): 0.7},
        {Term(1, 2, "below", 0.0): 0.3, Term(2, 0, "lag", 4.0): -0.1},
    ]
    for name, family in FAMILIES.items():
        for layout in (*LAYOUTS.values(), *[SMOOTHED] * ("level" in family.smoothings)):
            blind = blind_to(drawn(family.build(replace(layout, features=features, steps=8)), rng), SIGNS)
            network = with_effects(blind, effects)
            network.check()
            assert without_effects(network) == blind, name
            change, *both = response(network, int(rng.integers(1, 3)), rng)
            before, after = (effect_values(effects, inputs, [(0, ROWS)]) for inputs in both)
            assert change == pytest.approx((after - before)[:, ORIGIN:], abs=1e-6), name


def sales(shops):
    """A price rise lowers the sales by 3 a unit, but raises them a day later. The last week has no sales yet."""
    rng, days = np.random.default_rng(1), 150
    price = rng.uniform(4, 8, (shops, days))
    units = 60 - 3 * price + 1.5 * np.roll(price, 1, axis=1) + 8 * np.sin(np.arange(days) * 2 * np.pi / 7)
    units = units + rng.normal(0, 0.3, price.shape).cumsum(axis=1) + rng.normal(0, 0.5, price.shape)
    units[:, -7:] = np.nan
    columns = {"shop": np.repeat(np.arange(shops), days), "day": np.tile(pd.date_range("2024", periods=days), shops)}
    return pd.DataFrame(columns | {"price": price.ravel(), "units": units.ravel()})


def changes(predict, frame, column, target, rows, sizes=(0.5, 2.0, 1000.0)):
    """Return the changes of the predictions after rises of these sizes, each at a third of these rows."""
    rng, before, found = np.random.default_rng(2), predict(frame)[target].to_numpy(), []
    for size in sizes:
        raised = frame[column] + size * (rows & (rng.random(len(frame)) < 1 / 3))
        found.append(predict(frame.assign(**{column: raised}))[target].to_numpy() - before)
    return np.array(found)


@pytest.mark.parametrize("shops", [1, 4])
def test_a_price_rise_never_raises_a_forecast(shops, tmp_path):
    frame = sales(shops)
    given = {"id": "shop"} if shops > 1 else {}
    search = Search(target="units", inputs="price", horizon=7, sign="price=-", trials=3, max_weights=60, **given)
    final, ahead = local_search(search, frame).final_models, frame.units.isna()
    final.minimal.model.save(tmp_path / "model.json")
    updated = load(tmp_path / "model.json")
    refitted = updated.refit(frame)
    updated.update(frame, start=-40)
    for model in (final.best.model, *(each.model for each in final.front), refitted, updated):
        found = changes(model.forecast, frame, "price", "units", ahead)
        assert found.max() <= 1e-8
        assert found[1].min() == pytest.approx(-2 * 3.5, rel=0.35)
    if shops == 1:  # Far beyond where a guard would step in.
        (path,), cheap = export_model(updated, "python", tmp_path), frame.assign(price=frame.price - 1000 * ahead)
        exported = run_python(path, *arrays(updated, cheap))[-7:, 0]
        assert exported == pytest.approx(updated.forecast(cheap).units.to_numpy())
        assert exported.min() > 1000
    assert facts(refitted)["signs"] == {"price": {"units": "-"}}
    assert any("raising price never raises units" in line for line in summary(updated))


@pytest.mark.parametrize(
    "space", [{"family": "direct", "trainer": "ridge", "hidden": 6}, {"family": "linear", "coupled": "pooled"}]
)
def test_several_targets_keep_their_own_signs(space):
    frame = sales(1).assign(rival=lambda each: 200 - 2 * each.units)
    given = {"horizon": 7, "sign": "price:units=-", "space": space, "method": "sweep", "trials": 1, "test": 0}
    model = local_search(Search(target="units,rival", inputs="price", **given), frame).final_models.best.model
    for each in (model, model.refit(frame)):
        found = changes(each.forecast, frame, "price", "units", frame.units.isna(), [2.0])
        assert -9 < found.min() < -5
        assert found.max() <= 1e-8
        assert changes(each.forecast, frame, "price", "rival", frame.units.isna(), [2.0]).max() > 10


def test_evolved_networks_keep_to_the_sign():
    frame = sales(1)
    search = Search(target="units", inputs="price", horizon=3, sign="price=-", method="evolve", trials=10, test=0)
    result = local_search(search, frame)
    assert {trial.outcome.reason.split(" ")[0] for trial in result.trials} <= {"", "behind", "diverged", "diverged:"}
    assert any(trial.candidate.family == "evolved" and trial.outcome.status == "ok" for trial in result.trials)
    for final in (result.final_models.best, result.final_models.minimal):
        found = changes(partial(final.model.forecast, horizon=7), frame, "price", "units", frame.units.isna())
        assert found.max() <= 1e-8 < -found.min()


def plant():
    """Each heater warms its own sensor through two lags. The second one first cools the first sensor."""
    rng = np.random.default_rng(0)
    q1, q2 = np.repeat(rng.uniform(0, 1, (2, 20)), 30, axis=1)
    warmed = lfilter([0, 0.02], np.poly([0.9, 0.8]), [q1, q2]) + rng.normal(0, 0.002, (2, 600))
    crossed = lfilter([0, -0.05, 0.06], [1, -0.9], q2)
    return pd.DataFrame({"q1": q1, "q2": q2, "t1": warmed[0] + crossed, "t2": warmed[1]})


@pytest.mark.parametrize("trainer", ["lm", "adam", "bptt"])
def test_a_free_run_keeps_to_the_sign_of_one_target(trainer):
    frame, space = plant(), {"hidden": 2, "iterations": 6, "window": 20, "order": 2, "input_order": 2}
    given = {"family": "narx", "trainer": trainer, "space": space, "method": "sweep", "trials": 1}
    search = Search(target="t1,t2", inputs="q1,q2", simulate=True, sign={"q2:t1": "+"}, **given)
    model = local_search(search, frame).final_models.best.model
    models = [model, model.refit(frame)] if trainer == "lm" else [model]
    model.update(frame.assign(t1=frame.t1 - frame.q2), start=100)
    for each in models:
        assert changes(each.simulate, frame, "q2", "t1", True).min() >= -1e-9
    assert changes(models[-1].simulate, frame, "q2", "t2", True, [1.0]).max() > 0.2


def test_a_true_sign_still_fits_a_plant_of_second_order():
    search = Search(target="t2", inputs="q2", simulate=True, sign="q2=+")
    *_, linear = baselines(SearchContext.of(search, read_dataset(search, plant())))
    assert linear.error < 0.015  # The noise is 0.009, and the best first-order model has 0.07.


@pytest.mark.parametrize(
    ("sign", "message"),
    [
        ("price", "takes INPUT=\\+ or INPUT=-"),
        ("price=up,rival=+", "not 'price=up,rival=\\+'"),
        ("prize=-", "'prize', which is not among --inputs. The inputs are 'price', "),
        ("price:unit=-", "no target 'unit'. Did you mean 'units'"),
        (["price=-", "price:units=+"], "gives 'price' both signs for 'units'"),
        ({"rival": 1}, "'rival' is a past input"),
        ("shelf=+", "'shelf' holds words"),
    ],
)
def test_a_bad_sign_is_named(sign, message):
    frame = sales(1).assign(rival=lambda each: each.price**2, shelf=["top", "low"] * 75)
    with pytest.raises(InputError, match=message.replace("--inputs", "(--|`)inputs`?")):
        search = Search(target="units", inputs="price,shelf", past_inputs="rival", sign=sign)
        SearchContext.of(search, read_dataset(search, frame))
