import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from narxsearch.models.builder import Builder
from narxsearch.models.ensemble import Ensemble
from narxsearch.models.families import FAMILIES
from narxsearch.report.axes import Axis
from narxsearch.report.chart import Chart
from narxsearch.report.diagnostics import correlation
from narxsearch.report.diagram import diagram
from narxsearch.report.markup import tag
from tests.models.made_models import AWKWARD, MIXED, family_model, made_transform, model_of, random_model


def test_control_codes_are_shown_and_not_obeyed():
    assert tag("p", "a\u202e\x00\ud800<", title='"\n') == r'<p title="&quot;\n">a\u202e\x00\ud800&lt;</p>'


def labels(values, kind="linear"):
    return [text for _, text in Axis.over("", [values], kind, 0).ticks()]


def test_ticks_are_round():
    assert labels([-0.25, 1.1]) == ["−0.2", "0", "0.2", "0.4", "0.6", "0.8", "1"]
    assert labels([0, 2], "whole") == ["0", "1", "2"]
    assert labels([0.9, 30], "log") == ["1", "2", "5", "10", "20"]
    days = [pd.Timestamp(day).timestamp() for day in ("1895-06-01", "1951-01-01")]
    assert labels(days, "date") == ["1900", "1910", "1920", "1930", "1940", "1950"]


@pytest.mark.parametrize("kind", ["linear", "log", "date"])
def test_any_range_has_a_few_distinct_ticks(kind):
    rng = np.random.default_rng(0)
    for _ in range(300):
        low = rng.uniform(-2e9, 2e9) if kind == "date" else 10 ** rng.uniform(-30, 30)
        reach = 10 ** rng.uniform(-2, 10) if kind == "date" else low * 10 ** rng.uniform(-9, 9)
        texts = labels([low, low + reach, np.nan, np.inf], kind)
        assert 2 <= len(texts) == len(set(texts)) <= 9, (low, reach)


def test_a_long_line_keeps_its_one_peak():
    x, y = np.arange(1_000_000), np.zeros(1_000_000)
    y[654_321] = 1
    chart = Chart(Axis("", 0, 1e6), Axis("", 0, 1))
    chart.line(x, y, "ink")
    path = re.search(r'd="(.*?)"', chart.figure())[1]
    assert " 1309 0 " in path
    assert len(path) < 20_000


def test_correlation_finds_the_lag_across_gaps():
    cause = np.random.default_rng(0).normal(size=2000)
    effect = np.r_[np.full(4, np.nan), -cause[:-4]]
    np.testing.assert_allclose(correlation(effect, cause, 6), [0, 0, 0, 0, -1, 0, 0], atol=0.07)
    assert not correlation(effect, np.ones(2000), 6).any()


def boxes(model):
    found = ElementTree.fromstring(diagram(model)).iter("g")
    return [tuple(text.text for text in box.iter("text")) for box in found]


def test_the_diagram_names_columns_units_and_delays():
    assert boxes(family_model("narx", hidden=(12, 2), differences=(1, 12), error_lags=(1,))) == [
        *(("u", "delay 0, 2"), ("change of y", "delay 1, 2, 5"), ("error of y", "delay 1")),
        *(("12 units", "tanh"), ("g1", "tanh"), ("g2", "tanh"), ("y", "estimate, by its change")),
    ]
    assert "Feedback at delay 1, 2" in diagram(family_model("narx-p"))
    assert "Feedback" not in diagram(family_model("narx"))


def test_a_constant_is_one_box():
    builder = Builder(1, 1)
    network = builder.network(builder.layer("y", 1, "linear"))
    assert boxes(model_of(Ensemble.single(network, (made_transform("none"),)))) == [("y", "a constant")]


def test_no_box_of_any_graph_leaves_the_picture():
    rng = np.random.default_rng(0)
    models = [family_model(family, roles=AWKWARD, calendar=True) for family in FAMILIES]
    for model in [*models, *(random_model(rng, MIXED) for _ in range(100))]:
        picture = ElementTree.fromstring(diagram(model)).find("svg")
        _, top, width, height = map(float, picture.get("viewBox").split())
        assert len(picture.findall("g[@class='output']")) == 2
        for box in picture.iter("rect"):
            assert 0 <= float(box.get("x")) <= width - float(box.get("width"))
            assert top <= float(box.get("y")) <= top + height - float(box.get("height"))
