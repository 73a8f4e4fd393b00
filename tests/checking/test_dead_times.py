from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import butter, lfilter

from benchmarks.generated_plants import amplifier, duffing, generated_plant, resonances, stiff
from benchmarks.local import local_search
from narxsearch import Search
from narxsearch.analysis.linearisation import Linearisation
from narxsearch.errors import InputError
from narxsearch.evaluation.lag_schemes import INPUT_SCHEMES, input_taps
from narxsearch.search.context import SearchContext
from narxsearch.search.dataset import read_dataset
from narxsearch.search.design import design
from narxsearch.search.space import search_space
from narxsearch.series.dead_times import find_dead_times
from narxsearch.series.recordings import Span

REPORTED = Path(__file__).parent / "reported" / "deadtime.csv"
ROWS = 2500
DRIVES = {
    "steps": lambda rng: np.repeat(rng.normal(size=ROWS // 50), 50),
    "smooth": lambda rng: lfilter(*butter(3, 0.04), rng.normal(size=ROWS)),
    "noisy": lambda rng: rng.normal(size=ROWS),
}


def lagged(drive, dead, time=12):
    response = lfilter([0] * dead + [1 / time], [1, 1 / time - 1], drive)
    return response / response.std()


def found(inputs, targets, spans=None):
    inputs, targets = np.atleast_2d(inputs, targets)
    return find_dead_times(inputs, targets, spans or [Span(0, targets.shape[1])], 1000)


def context_of(data, **settings):
    search = Search(simulate=True, **settings)
    return SearchContext.of(search, read_dataset(search, data))


def two_inputs():
    rng = np.random.default_rng(0)
    u, v = DRIVES["steps"](rng), DRIVES["smooth"](rng)
    return pd.DataFrame({"u": u, "v": v, "y": lagged(u, 90) - lagged(v, 1) + 0.05 * rng.normal(size=ROWS)})


@pytest.mark.parametrize("kind", DRIVES)
@pytest.mark.parametrize("dead", [0, 1, 20, 75, 300])
def test_a_dead_time_is_found_to_within_two_rows_and_never_overstated(kind, dead):
    rng = np.random.default_rng(dead)
    drive = DRIVES[kind](rng)
    (shift,) = found(drive, lagged(drive, dead) + 0.05 * rng.normal(size=ROWS))
    assert max(dead - 2, 0) <= shift <= dead


def test_each_input_has_its_own_and_one_without_an_effect_has_none():
    rng = np.random.default_rng(0)
    drives = [drive(rng) for drive in (*DRIVES.values(), DRIVES["steps"])] + [np.zeros(ROWS)]
    target = lagged(drives[0], 120) + lagged(drives[1], 45) + lagged(drives[2], 1) + 0.05 * rng.normal(size=ROWS)
    assert found(drives, target) == pytest.approx([119, 44, 0, 0, 0], abs=1)


def test_the_target_that_is_reached_first_counts_with_gaps_and_in_several_recordings():
    rng = np.random.default_rng(0)
    drives = [DRIVES["steps"](rng) for _ in range(2)]
    targets = np.hstack([[lagged(drive, 100), lagged(drive, 30)] for drive in drives])
    targets += 0.05 * rng.normal(size=targets.shape)
    targets[rng.random(targets.shape) < 0.02] = np.nan
    assert found(np.hstack(drives), targets, [Span(0, ROWS), Span(ROWS, 2 * ROWS)]) == pytest.approx([29], abs=1)


def test_a_periodic_input_is_not_read_ahead():
    rng = np.random.default_rng(0)
    drive = np.tile(rng.normal(size=100), 25)
    assert found(drive, np.roll(lagged(drive, 0), -5) + 0.01 * rng.normal(size=ROWS)) == [0]


@pytest.mark.parametrize("kind", [resonances, stiff, duffing, amplifier])
def test_a_plant_without_one_keeps_its_lags_and_gets_no_warning(kind):
    frame, task = generated_plant(kind, 1)
    context = context_of(frame, target=task["target"], inputs=task["inputs"])
    assert (context.shifts, context.max_lag, context.warnings) == ({}, 40, ())


def test_every_scheme_and_the_states_read_the_delayed_input():
    context = context_of(two_inputs(), target="y", inputs="u,v")
    for scheme in INPUT_SCHEMES:
        taps = input_taps(context.problem, context.lag_analysis, scheme, 3)
        assert (1, 90) in taps and min(delay for channel, delay in taps if channel == 2) < 10
    assert design(context, {"family": "state-space"}, 0).network.lags()[1] == pytest.approx([89, 90])
    assert all((fold.validation.origin - fold.validation.first).min() > 90 for fold in context.problem.folds)


def test_max_lag_bounds_a_dead_time():
    context = context_of(two_inputs(), target="y", inputs="u,v", max_lag=50)
    assert context.max_lag == 50 and max(context.shifts.values(), default=0) < 50


def test_input_lags_names_the_lags_of_each_input():
    def lags(given):
        context = context_of(two_inputs(), target="y", inputs="u,v", space={"input_lags": given})
        (setting,) = search_space(context)["input_lags"]
        network = design(context, {"family": "linear", "input_lags": setting, "input_order": 2}, 0).network
        return [list(network.lags()[channel]) for channel in (1, 2)]

    assert lags({"u": [1, 200], "v": 3}) == [[1, 200], [3]]
    assert lags({"v": [1, 2]}) == [[89, 90], [1, 2]]
    with pytest.raises(InputError, match=r"cannot be 'w'.*u, v"):
        lags({"w": [1]})
    with pytest.raises(InputError, match="input_lags: u takes whole numbers"):
        lags({"u": [-1]})


def test_the_reported_plant_has_a_dead_time_of_75_rows_and_an_error_near_its_noise():
    final = local_search(
        Search(target="temp", inputs="valve", simulate=True, family="linear", trials=2), REPORTED
    ).final_models
    for each in (final.best, final.minimal, final.baselines["linear"]):
        linear = Linearisation(each.model)
        assert linear.dead_rows.item() == 75
        assert linear.gain[1].item() == pytest.approx(0.5, rel=0.02)
        assert each.test.metrics()["temp"]["rmse"] < 0.07


def test_a_small_late_effect_shifts_nothing():
    rng = np.random.default_rng(0)
    drive = rng.normal(size=4 * ROWS)
    assert found(drive, 0.25 * lagged(drive, 200, 1) + rng.normal(size=4 * ROWS)) == [0]
