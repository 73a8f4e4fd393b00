import base64
import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

from narxsearch.analysis.figures import bode_figure, static_figure, step_figure
from narxsearch.analysis.linearisation import Linearisation
from narxsearch.cli.main import main
from narxsearch.series.recordings import Input, Roles
from tests.analysis.systems import arx
from tests.models.made_models import family_model

LAG = arx({1: 0.5}, {3: 1.5})


@pytest.fixture(autouse=True)
def saved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    LAG.save("lag.json")


def test_prints_the_analysis_at_the_given_inputs(capsys):
    assert main(["analyse", "lag.json", "--at", "U=2"]) == 0
    assert re.search(r"equilibrium +y = 6\n", capsys.readouterr().out)


def test_the_plots_hold_the_known_curves():
    found = Linearisation(LAG)
    times, response = step_figure(found).axes[0].lines[0].get_data()
    np.testing.assert_allclose(response, 3 * (1 - 0.5 ** np.maximum(times / 0.5 - 2, 0)))
    (hertz, gain), (_, phase) = (axes.lines[0].get_data() for axes in bode_figure(found).axes)
    z = np.exp(2j * np.pi * hertz * 0.5)
    np.testing.assert_allclose(10 ** (gain / 20) * np.exp(1j * np.radians(phase)), 1.5 / z**3 / (1 - 0.5 / z))
    assert phase[-1] == pytest.approx(-540, abs=1)
    held, level = static_figure(found).axes[0].lines[0].get_data()
    np.testing.assert_allclose(level, 3 * held, atol=1e-9)
    held, ramp = static_figure(Linearisation(arx({1: 1}, {1: 2}))).axes[0].lines[0].get_data()
    np.testing.assert_allclose(ramp, 4 * held, atol=1e-9)


def test_the_page_keeps_names_as_text_and_replaces_only_itself(capsys):
    roles = Roles(("<script>$\\y$\x1b",), (Input("flow, 温"), Input("mode", levels=("a", "b"))))
    family_model("narx", roles=roles).save("odd.json")
    assert main(["analyse", "lag.json", "--out", "deep/a.html"]) == 0
    assert main(["analyse", "odd.json", "--at", "flow, 温=1.5,mode=b", "--out", "deep/a.html"]) == 0
    printed, page = capsys.readouterr().out, Path("deep/a.html").read_text("utf-8")
    assert "'flow, 温' = 1.5, mode = 'b'" in printed and "\x1b" not in printed + page and "<script" not in page
    pictures = [ElementTree.fromstring(base64.b64decode(data)) for data in re.findall(r'base64,([^"]+)', page)]
    assert len(pictures) == 3


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--at u", "NAME=VALUE"),
        ("--at u=1,5", "NAME=VALUE"),
        ("--at u=hot", "a number"),
        ("--at u=1 --at u=2", "twice"),
        ("--at y=1", "has no input 'y'"),
        ("--out lag.json", "not an earlier analysis"),
        ("--out lag.json/a.html", "not a folder"),
    ],
)
def test_bad_input_gets_one_message(words, message, capsys):
    before = Path("lag.json").read_bytes()
    assert main(["analyse", "lag.json", *words.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and Path("lag.json").read_bytes() == before
