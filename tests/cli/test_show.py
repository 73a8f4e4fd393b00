import json
import re
from dataclasses import replace

import numpy as np
import pytest

from narxsearch.cli.main import main
from narxsearch.export.equations import equations
from narxsearch.models.file import encode_model
from tests.analysis.systems import arx
from tests.export.events import event_model
from tests.models.made_models import AWKWARD, family_model, random_model


@pytest.fixture
def show(tmp_path, capsys):
    def shown(model, *flags):
        (tmp_path / "model.json").write_text(json.dumps(encode_model(model)))
        assert main(["show", str(tmp_path / "model.json"), *flags]) == 0
        return capsys.readouterr().out

    return shown


def test_says_size_lags_origin_and_equations(show):
    model = family_model("narx", target_lags=(1, 2, 3, 4, 24), calendar=True)
    text = " ".join(show(model).split())
    for part in ("37 weights, 3 hidden units", "horizon 6 rows", "family made", "validation error 0.125", "y 1-4, 24"):
        assert part in text
    assert all(equation in text for equation in equations(model))


def test_leads_with_how_much_each_column_matters(show):
    # One standard deviation is 5 in y and 2.5 in u, so their effects are 3 and √(0.6² + 0.8²).
    text = " ".join(show(replace(arx({1: 0.6}, {1: 0.24, 4: 0.32}), horizon=1)).split())
    assert "y 1 75 % 1 u 1, 4 25 % 4, 1" in text and text.index("Columns") < text.index("Equations")
    assert "y 1 fed back u 3 100 % 3 A share" in " ".join(show(arx({1: 0.6}, {3: 1})).split())


def test_a_unit_that_the_output_barely_reads_has_no_share(show):
    model = family_model("narx", differences=(1,))
    (member,) = model.ensemble.members
    second = member.network.first_unit + member.network.hidden[1]
    edges = [edge._replace(weight=1e-6) if edge.source == second else edge for edge in member.network.edges]
    model = replace(model, ensemble=model.ensemble.single(member.network.with_edges(edges), member.transforms))
    assert "h2 tanh 0 % " in (text := " ".join(show(model).split())) and "h1 tanh 0 %" not in text


def test_one_weight_is_singular_and_events_look_ahead(show):
    (member,) = (model := arx({1: 0.6}, {})).ensemble.members
    alone = model.ensemble.single(member.network.with_edges(member.network.edges[1:]), member.transforms)
    assert "1 weight, 0 hidden units" in show(replace(model, ensemble=alone))
    text = " ".join(show(event_model(np.random.default_rng(0))).split())
    assert "bounds from 9 up to 11.5" in text and re.search(r"offer -[12]", text)


def test_json_keeps_calendar_terms_apart_from_lags(show):
    facts = json.loads(show(family_model("narx", calendar=True), "--json"))
    assert (facts["weights"], facts["hidden"], facts["lags"]) == (31, 3, {"y": [1, 2, 5], "u": [0, 2]})
    assert facts["calendar"] == ["day_sin1", "day_cos2", "Sunday"]


def test_an_evolved_model_shows_its_grammar(show):
    about = {"rules": ["S -> f f", "f -> n"], "derivation": ["S", "f f", "n n"]}
    assert show(replace(family_model("elman"), about=about)).endswith(
        "Rules\n  S -> f f\n  f -> n\n\nDerivation\n  S\n  f f\n  n n\n"
    )


def test_a_big_ensemble_is_summarised(show):
    model = random_model(np.random.default_rng(0), members=30)
    text = show(model)
    assert "in 30 networks" in text and "net30" in text and len(text.splitlines()) < 90
    assert any(line.startswith("net30_") for line in json.loads(show(model, "--json"))["equations"])


@pytest.mark.parametrize(
    "value", [None, 3, float("nan"), "\x1b[2J\ud800", [None, {"a": 1}, "\n\x07"], {"b": [10**400]}]
)
def test_trusts_nothing_in_the_file(value, show):
    about = dict.fromkeys(("family", "validation_error", "rules", "derivation", "\x1b"), value)
    model = replace(family_model("narx", roles=AWKWARD), about=about)
    assert show(model).replace("\n", "").isprintable()
    assert json.loads(show(model, "--json"), parse_constant=pytest.fail)["targets"] == list(AWKWARD.targets)


def test_latex_is_only_the_equations(show):
    lines = show(arx({1: 0.6}, {3: 2}), "--latex").splitlines()
    assert lines == [r"\begin{align*}", r"\widehat{y}(t) &= 0.6\,y(t-1) + 2\,u(t-3)", r"\end{align*}"]
