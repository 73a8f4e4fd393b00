from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

from benchmarks.local import local_search
from narxsearch import Search
from narxsearch.cli.main import main
from narxsearch.report.summary import remarks
from narxsearch.run.outputs import summarise
from narxsearch.series.excitation import excitation_warnings
from narxsearch.series.recordings import Input, Recordings, Roles, Span

ROWS = 1000
LAWS = {"P": (1, 0, 0), "PI": (1, 0.1, 0), "PID": (1, 0.1, 1)}


def loop(gains, late=0, steps=0.0, dither=0.0, noise=0.0, digits=3, limit=np.inf):
    """The input and the output of a disturbed first-order plant under a controller."""
    rng = np.random.default_rng(0)
    disturbances = lfilter([0.1], [1, -0.9], rng.normal(size=ROWS)) + noise * rng.normal(size=ROWS)
    state, summed, errors, logged = 0.0, 0.0, [0.0] * 3, []
    for disturbance, setpoint in zip(disturbances, steps * np.repeat(rng.uniform(-1, 1, 10), 100), strict=True):
        errors.append(setpoint - state - disturbance)
        error, before = errors[-1 - late], errors[-2 - late]
        summed += error
        valve = np.clip(np.dot(gains, [error, summed, error - before]) + dither * rng.normal(), -limit, limit)
        logged.append((40 + valve, 50 + state + disturbance))
        state = 0.9 * state + 0.2 * valve
    return np.round(logged, digits).T


def warnings(target, **inputs):
    roles = Roles(("y",), tuple(map(Input, inputs)))
    return excitation_warnings(roles, Recordings(np.array([*inputs.values()]), target[None], None, (Span(0, ROWS),)))


def noise(seed):
    return np.random.default_rng(seed).normal(size=ROWS)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("how", [{}, {"late": 1}, {"noise": 0.1}, {"digits": 2}, {"limit": 0.5}], ids=str)
def test_a_loop_with_a_fixed_setpoint_is_named_among_other_inputs(law, how):
    valve, level = loop(LAWS[law], **how)
    level[100:105] = np.nan
    (warning,) = warnings(level, load=noise(1), valve=valve)
    assert "'valve' follows 'y'" in warning and "step the setpoint" in warning


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("how", [{"steps": 1.0}, {"dither": 0.2}], ids=str)
def test_a_moving_setpoint_or_a_test_signal_makes_a_loop_identifiable(law, how):
    valve, level = loop(LAWS[law], **how)
    assert warnings(level, valve=valve) == []


@pytest.mark.parametrize("drive", [noise(0), np.repeat(noise(0)[:50], 20), lfilter([0.1], [1, -0.9], noise(0))])
@pytest.mark.parametrize("delay", [0, 1])
def test_an_open_loop_is_none_even_if_it_responds_within_the_row(drive, delay):
    assert warnings(lfilter([0] * delay + [0.2], [1, -0.8], drive) + 0.002 * noise(1), u=drive) == []


@pytest.mark.parametrize(
    ("drive", "words"),
    [
        (np.ones(ROWS), "never changes"),
        (np.repeat([0.0, 1.0], ROWS // 2), "only once"),
        (np.sin(np.arange(ROWS) / 7) + 0.01 * noise(2), "one sine wave"),
        (np.arange(ROWS) / 9, "slow trend"),
        (3 - 2 * noise(0), "'u' and 'v' move together"),
    ],
)
def test_an_input_that_excites_too_little(drive, words):
    (warning,) = warnings(lfilter([0, 0.2], [1, -0.8], drive + noise(0)), u=noise(0), v=drive)
    assert words in warning and "Record" in warning


def test_the_reported_loop_is_named_by_the_search_the_summary_and_analyse(tmp_path, caplog, capsys):
    search = Search(target="level", inputs="valve", simulate=True, family="linear", trials=1)
    context, trials, _, final = local_search(search, Path(__file__).parent / "reported" / "loop.csv")
    assert caplog.text.count("feedback") == 1
    assert sum("feedback" in remark for remark in remarks(summarise(context, trials, final))) == 1
    final.best.model.save(tmp_path / "best.json")
    for command in ("analyse", "show"):
        assert main([command, str(tmp_path / "best.json")]) == 0
        assert "controller's inverse" in " ".join(capsys.readouterr().out.split())
