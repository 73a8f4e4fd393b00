from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from narxsearch.models.builder import Builder
from narxsearch.models.ensemble import Ensemble
from narxsearch.models.families import FAMILIES
from narxsearch.models.graph import Edge, Network, Unit
from narxsearch.report import charts
from narxsearch.report.content import InputValues, Prediction, Predictions, Times
from narxsearch.report.diagnostics import correlation
from narxsearch.report.diagram import diagram
from narxsearch.report.figures import BLUE, ORANGE, inline_svg
from narxsearch.report.markup import tag
from tests.models.made_models import AWKWARD, MIXED, family_model, made_transform, model_of, random_model


def test_control_codes_are_shown_and_not_obeyed():
    assert tag("p", "a\u202e\x00\ud800<", title='"\n') == r'<p title="&quot;\n">a\u202e\x00\ud800&lt;</p>'


def series(values, name="y", times=None, **others):
    times = times or Times(np.arange(len(values)), "row")
    return charts.over_time(
        Predictions(times, [Prediction(name, values, values, {})], others.pop("inputs", {}), **others)
    )


def texts(figure):
    return [text.text for text in ElementTree.fromstring(inline_svg(figure)).iterfind(".//{*}text")]


def test_a_long_line_keeps_its_one_peak():
    values = np.zeros(1_000_000)
    values[654_321] = 1
    (line,) = [line for line in series(values).axes[0].lines if line.get_color() == BLUE]
    assert line.get_xdata()[line.get_ydata().argmax()] == 654_321
    assert len(line.get_xdata()) <= 1600


def test_names_are_neither_mathematics_nor_markup():
    name, word = r"_cost $\\frac{$ <g id=\"a\"> 電力", "$^$"
    shown = texts(series(np.arange(9.0), name, inputs={"$x$\x00": InputValues(np.zeros(9), (word, "b"))}))
    assert {name, r"$x$\x00", word} <= set(shown)


def test_dated_rows_are_plotted_by_date():
    seconds = pd.Timestamp("1895-06-01").timestamp() + 86_400 * np.arange(0, 20_000, 100)
    assert {"1900", "1920", "1940"} <= set(texts(series(np.arange(200.0), times=Times.of_seconds(seconds, "day"))))


def test_a_free_run_is_broken_and_marked_where_it_restarts():
    lines = series(np.arange(50.0), restarts=np.array([20, 35])).axes[0].lines
    assert [line.get_xdata()[0] for line in lines if line.get_color() == ORANGE] == [20, 35]
    (run,) = [line for line in lines if line.get_color() == BLUE]
    assert run.get_xdata()[np.isnan(run.get_ydata())].tolist() == [20, 35]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("values", [[5.0], [0.0, 0.0], [np.nan] * 3, [1e-200, 2e-200], [1, np.inf, -1e300]])
def test_any_values_can_be_drawn(values):
    assert "y" in texts(series(np.array(values)))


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


def test_fixed_filters_share_one_box():
    units = (Unit("level", "linear"), Unit("trend", "linear"), Unit("y1", "linear"))
    smoothing = [(2, 0, 1, 0.5), (3, 0, 1, 0.5), (3, 1, 1, 0.5), (4, 1, 1, 0.5)]
    edges = (*(Edge(*edge, True) for edge in smoothing), Edge(3, 2, 0, 1.0), Edge(4, 2, 0, 1.0))
    model = model_of(Ensemble.single(Network(1, units, (2,), edges), (made_transform("none"),)))
    assert boxes(model) == [("filtered y", "delay 0"), ("y", "estimate")]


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
