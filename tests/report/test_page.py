import re
import shutil
from dataclasses import replace
from html import unescape

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from benchmarks.local import local_search
from narxsearch import Search
from narxsearch.models.ensemble import Origins
from narxsearch.report.page import page
from narxsearch.run.outputs import summarise, verdict
from narxsearch.run.report_data import chained, report_data, write_report
from tests.tracking.test_ui import CHROMIUM_FLAGS

PANELS = {"effort", "scores", "forecast", "front", "steps", "progress", "network", "influence", "residuals"}
PANELS |= {"explanation"}
TARGET = "</title><script>window.ran=1</script>"
INPUT = "\"'><img src=x onerror=window.ran=1> &amp; é $^$"


def plant(rows=300, seed=0):
    """y follows u three rows later, z follows y, and nothing follows idle."""
    rng = np.random.default_rng(seed)
    u, idle, noise = rng.normal(size=(3, rows))
    y = lfilter([0, 0, 0, 1], [1, -0.5], u) + 0.1 * noise
    time = pd.date_range("2024-01-01", periods=rows, freq="h")
    return pd.DataFrame({"time": time, "u": u, "idle": idle, "y": y, "z": np.r_[0, np.tanh(y[:-1])] + 0.1 * noise})


def searched(data=None, **settings):
    settings = {"target": "y", "inputs": ["u", "idle"], "trials": 3, "method": "sweep", "max_lag": 6} | settings
    return local_search(Search(**settings), plant() if data is None else data)


def found_in(result):
    found = result.context, result.trials, result.final_models
    return report_data(*found, summarise(*found))


def panels_of(text):
    assert not re.search(r"\b(nan|inf)\b", text)
    return set(re.findall(r'<section id="(\w+)"', text))


@pytest.fixture(scope="module")
def result():
    return searched(horizon=4)


def test_the_page_says_what_the_search_found(result):
    found = found_in(result)
    text, best = page(found), result.final_models.best
    assert panels_of(text) == PANELS
    assert verdict(result.context, result.final_models) in unescape(text)
    assert f">{best.scores()['test']['y']['rmse']:.4g}</td>" in text
    assert np.sqrt(np.mean(found.errors_by_step["best"] ** 2)) == pytest.approx(best.test.error)
    times, (y,), inputs, restarts = found.predictions
    np.testing.assert_array_equal(y.actual, plant()["y"][240:])
    np.testing.assert_array_equal(inputs["u"].values, plant()["u"][240:])
    np.testing.assert_array_equal(times.values, plant()["time"][240:])
    assert 60 < y.coverage[0] < y.coverage[1] <= 100
    assert not len(restarts)


def test_the_explanation_is_that_of_a_forecast_of_the_last_rows(result):
    _, _, actual, base, parts = found_in(result).explanation
    model, frame = result.final_models.best.model, plant()
    explained = model.explain(frame.assign(y=frame.y[:-4]))
    np.testing.assert_allclose([base[0], parts["u"][0]], explained[["y_base", "y_from_u"]].T)
    np.testing.assert_array_equal(actual[0, -4:], frame.y[-4:])
    above, below = model.plot(frame, explain=True).axes
    np.testing.assert_allclose(above.lines[2].get_ydata()[-4:], explained.y)
    assert below.collections


def test_the_input_and_lag_that_drive_the_plant_matter_most(result):
    first, *others = found_in(result).influences
    assert (first.name, max(first.lags, key=first.lags.get)) == ("u", "3")
    assert all(other.shift < 0.1 for other in others if other.name == "idle")


def test_residuals_point_at_a_delay_that_the_model_could_not_read():
    (errors,) = found_in(searched(max_lag=2, family="linear", space={"smoothing": "none"})).residuals
    assert errors.inputs["u"].argmax() == 3
    assert errors.inputs["u"][3] > 0.8
    assert np.abs(errors.inputs["idle"]).max() < 0.25


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"horizon": 3, "test": 0}, "Forecast on the validation rows"),
        ({"simulate": True, "target": ["y", "z"]}, "errors of z with the inputs"),
        ({"simulate": True, "test": 0, "data": [plant(150, seed) for seed in (1, 2)]}, "end to end"),
        ({"simulate": True, "test": 0}, "the run restarts"),
        ({"horizon": 2, "data": [plant(12, seed) for seed in range(20)], "max_lag": 3}, "up to 2 rows ahead"),
        ({"horizon": 3, "strategy": "direct", "trials": 1}, "one of the model&#x27;s 3 networks"),
        ({"horizon": 2, "boost": 3, "family": "narx", "trials": 1}, "y_hat(t)"),
        ({"horizon": 2, "space": {"difference": 1}}, "change of y"),
        ({"horizon": 2, "data": plant().mask(np.random.default_rng(0).random((300, 5)) < [0, 0.1, 0, 0.2, 0])}, "y"),
        ({"horizon": 2, "data": plant(27), "inputs": []}, "5 kept for the test"),
    ],
)
def test_every_kind_of_search_has_a_whole_page(settings, words):
    text = page(found_in(searched(**settings)))
    assert panels_of(text) == (PANELS - {"explanation"} if settings.get("inputs") == [] else PANELS)
    assert words in text


def test_one_step_ahead_has_no_chart_by_step():
    assert panels_of(page(found_in(searched(inputs=[])))) == PANELS - {"steps"}


@pytest.mark.parametrize("lost", [np.nan, np.inf, 1e200])
def test_a_model_that_diverges_on_the_test_rows_is_still_drawn(result, lost):
    best = result.final_models.best
    predicted = best.test.predicted.copy()
    predicted[:, 20:] = lost
    best = replace(best, test=best.test._replace(predicted=predicted, error=np.inf))
    text = page(found_in(result._replace(final_models=replace(result.final_models, best=best))))
    assert panels_of(text) == PANELS
    assert ">diverged</td>" in text


def test_the_page_stays_small_after_many_trials(result):
    found, rng, count = found_in(result), np.random.default_rng(0), 100_000
    trials = found.trials._make((np.full(count, "sweep"), rng.integers(1, 500, count), rng.lognormal(-2, 1, count)))
    assert len(page(replace(found, trials=trials))) < 3_000_000


def test_a_fault_in_the_report_costs_only_the_report(result, tmp_path, monkeypatch, caplog):
    write_report(tmp_path, lambda: found_in(result))
    assert (tmp_path / "report.html").exists()
    monkeypatch.setattr("narxsearch.report.page.page", lambda _: 1 / 0)
    write_report(tmp_path, lambda: found_in(result))
    assert "could not be drawn" in caplog.text
    assert not (tmp_path / "report.html").exists()


def test_chained_forecasts_show_each_row_once():
    origin = np.array([20, 0, 2, 4, 6])
    index, step = chained(Origins(0 * origin, origin, origin + 5))
    assert (origin[index] + step).tolist() == [*range(11), *range(20, 25)]
    assert origin[index].tolist() == [0] * 4 + [4] * 2 + [6] * 5 + [20] * 5


def test_names_stay_text_and_the_page_fits_in_a_browser(tmp_path):
    playwright = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not on the PATH")
    long = "</style></svg>" + "w" * 300
    frame = plant().rename(columns={"y": TARGET, "u": INPUT, "time": "<b>when", "idle": long})
    result = searched(frame, target=[TARGET], inputs=[INPUT, long], time="<b>when", horizon=3)
    write_report(tmp_path, lambda: found_in(result))
    address, requests, complaints = (tmp_path / "report.html").as_uri(), [], []
    with playwright.sync_playwright() as driver:
        tab = driver.chromium.launch(executable_path=chromium, args=CHROMIUM_FLAGS).new_page()
        tab.on("request", lambda request: requests.append(request.url))
        tab.on("console", lambda message: complaints.append(message.text))
        tab.goto(address)
        assert tab.locator("script, img, [onerror], [src], [href]").count() == 0
        assert tab.title() == tab.inner_text("h1") == f"{TARGET}, 3 rows ahead"
        assert INPUT in tab.inner_text("#influence")
        assert {"<b>when", TARGET, INPUT} <= set(tab.locator("#forecast text").all_text_contents())
        assert tab.locator("main > section").count() == len(PANELS)
        for width in (1300, 360):
            tab.set_viewport_size({"width": width, "height": 800})
            assert tab.evaluate("document.documentElement.scrollWidth") <= width
            assert tab.locator("#forecast svg").bounding_box()["width"] > 0.6 * width
    assert (requests, complaints) == ([address], [])
