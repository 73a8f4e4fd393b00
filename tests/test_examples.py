import re
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import pandas as pd
import pytest
from nbclient import NotebookClient

EXAMPLES = Path(__file__).parents[1] / "examples"


def run(name, trials, folder):
    command = [sys.executable, EXAMPLES / name, str(trials)]
    done = subprocess.run(command, cwd=folder, text=True, capture_output=True, timeout=600)
    assert done.returncode == 0, done.stderr
    return done.stdout


def number_after(label, printed):
    return float(re.search(rf"{label}: (\S+)", printed)[1])


def test_load_forecast(tmp_path):
    printed = run("load_forecast.py", 6, tmp_path)
    assert len(re.findall(r"^2024-04-29 ", printed, re.MULTILINE)) == 24
    assert number_after("MAPE", printed) < 5
    assert "load, 24 rows ahead" in (tmp_path / printed.split("Report: ")[1].strip()).read_text("utf-8")


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler on the PATH")
def test_plant_to_c(tmp_path):
    printed = run("plant_to_c.py", 6, tmp_path)
    # The level's standard deviation is about 1.4, and the best linear model misses by about 0.25.
    assert number_after("new recording", printed) < 0.2
    assert number_after("C and Python", printed) < 1e-9


def test_predictive_control(tmp_path):
    printed = run("predictive_control.py", 6, tmp_path)
    # The setpoints lie between 0.5 and 2.8, and the steps between them drive the pump to both its limits.
    assert number_after("Largest settled error", printed) < 0.05
    assert 0.1 <= number_after("Least pump setting", printed) < 0.101
    assert 0.999 < number_after("Greatest pump setting", printed) <= 1


def test_custom_space(tmp_path):
    printed = run("custom_space.py", 6, tmp_path)
    assert re.search(r"^ *2009", printed, re.MULTILINE)
    trials = pd.read_csv(next(tmp_path.glob("runs/*/trials.csv")))
    assert len(trials) == 6
    assert set(trials["family"]) <= {"narx", "elman"}
    assert set(trials["transform"]) == {"sqrt"}
    assert trials["hidden"].max() <= 4


def test_the_notebook(tmp_path, monkeypatch):
    monkeypatch.setenv("TRIALS", "4")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    notebook, updates = nbformat.read(EXAMPLES / "notebook.ipynb", 4), []

    class Client(NotebookClient):
        def process_message(self, message, *rest):
            if message["msg_type"] == "update_display_data":
                updates.append(message["content"]["data"]["text/html"])
            return super().process_message(message, *rest)

    Client(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    nbformat.write(notebook, tmp_path / "executed.ipynb")
    outputs = {cell.source.splitlines()[-1]: cell.outputs for cell in notebook.cells if cell.cell_type == "code"}
    for line in (
        "result.best.plot(sunspots)",
        "plant.minimal.plot(tank)",
        "plant.minimal.plot(tank, explain=True)",
        "plant.plot()",
    ):
        assert sum("image/png" in output.get("data", ()) for output in outputs[line]) == 1
    for line in ("result", "plant.minimal"):
        assert re.search("<table.*<img|<img.*<table", outputs[line][-1].data["text/html"])
    assert "pump(t" in outputs["print(plant.minimal.equations())"][0].text
    assert any("<progress" in update and "best so far" in update for update in updates)
    assert not any(" 0 trials" in update for update in updates)
    assert updates[-1] == ""
    assert not any("ipywidgets" in output.get("text", "") for output in outputs["result"])


def test_own_family(tmp_path):
    assert float(re.search(r"own:gated +(\S+)", run("own_family.py", 4, tmp_path))[1]) < 1


def test_own_sampler(tmp_path):
    printed = run("own_sampler.py", 6, tmp_path)
    assert number_after("Least validation error", printed) < 1 and printed.count("%") == 5
    assert (tmp_path / "history.png").stat().st_size
