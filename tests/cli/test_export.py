import runpy
import subprocess
import sys

import pytest

from narxsearch.cli.main import main
from narxsearch.export.formats import FORMATS
from tests.models.made_models import family_model


@pytest.fixture(autouse=True)
def saved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    family_model("narx").save("best.json")
    return tmp_path / "best.json"


def test_prints_the_files_that_it_wrote(capsys):
    assert main(["export", "best.json", "--format", "c", "--out", "plant"]) == 0
    assert main(["export", "best.json", "--format", "python", "--out", "."]) == 0
    assert capsys.readouterr().out.split() == ["plant.h", "plant.c", "model.py"]
    assert len(runpy.run_path("model.py")["Model"]().step([1.0], [2.0])) == 1


@pytest.mark.parametrize("format", [name for name in FORMATS if name != "c"])
def test_never_writes_over_the_model(format, saved, capsys):
    before = saved.read_bytes()
    assert main(["export", "best.json", "--format", format, "--out", "best.json"]) == 2
    assert "not an earlier export" in capsys.readouterr().err
    assert saved.read_bytes() == before


@pytest.mark.parametrize(
    ("words", "message"),
    [("none.json --format c --out a", "none.json"), ("best.json --format js --out a", "onnx"), ("best.json", "--out")],
)
def test_bad_input_gets_one_message(words, message, capsys):
    assert main(["export", *words.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_single_precision_prints_its_deviation(capsys):
    assert main(["export", "best.json", "--format", "c", "--out", "plant", "--precision", "32"]) == 0
    assert "from double" in capsys.readouterr().err


def test_help_lists_every_format_without_loading_numpy():
    code = (
        "import sys, atexit; atexit.register(lambda: print('numpy' in sys.modules))\n"
        "from narxsearch.cli.main import main; main(['export', '--help'])"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert ",".join(FORMATS) in printed and printed.endswith("False\n")
