"""The scripts that set our errors beside the peers', on the data that a clone holds."""

import json
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pandas as pd
import pytest

from benchmarks import score
from benchmarks.cases import HERE, Case, load_cases
from benchmarks.panels import mase
from benchmarks.tank import tank

ROOT = HERE.parent
DATA = ROOT / "narxsearch" / "data"
PEERS = json.loads((HERE / "peers.json").read_text())


def tables(name):
    return tomllib.loads((HERE / name).read_text())


def test_every_case_has_peers_and_every_file_a_source():
    cases, page = tables("cases.toml"), (ROOT / "docs" / "data-sources.md").read_text("utf-8")
    assert {Case(name, DATA, **table).name for name, table in cases.items()} == set(PEERS)
    files = {table.get(key) for table in (*cases.values(), *tables("panels.toml").values()) for key in ("file", "test")}
    assert not [file for file in files - {None} if f"`{file}`" not in page]


def test_cases_without_data_are_named_and_left_out(capsys):
    assert [case.name for case in load_cases(DATA)] == ["sunspots", "cpi"]
    assert "silverbox" in capsys.readouterr().err
    with pytest.raises(SystemExit, match="lacks the data of laser"):
        load_cases(DATA, ["cpi", "laser"])
    with pytest.raises(SystemExit, match="has no lazer"):
        load_cases(DATA, ["lazer"])


def test_a_peer_scores_what_is_on_record(tmp_path):
    shutil.copy(DATA / "sunspots.csv", tmp_path)
    (tmp_path / "peers.json").write_text("{}")
    subprocess.run([sys.executable, "-m", "benchmarks.peers", tmp_path, "linear"], cwd=ROOT, check=True)
    found, recorded = json.loads((tmp_path / "peers.json").read_text())["sunspots"], PEERS["sunspots"]
    assert [found["linear"][key] for key in ("error", "scores")] == [recorded["linear"][k] for k in ("error", "scores")]


def test_the_summary_is_of_the_median_seed(tmp_path, capsys):
    (tmp_path / "peers.json").write_text(json.dumps({"made": {"weak": {"error": 8.0}, "strong": {"error": 4.0}}}))
    runs = [{"error": error, "promised": 1.0, "minimal": 3.0, "weights": 5, "covered": 0.7} for error in (5, 1, 2)]
    score.summarise([score.median_run(Case("made", tmp_path, "made.csv", ["y"]), runs)])
    printed = " ".join(capsys.readouterr().out.split())
    assert "best peer mean ratio 0.50; ahead on 1 of 1" in printed
    assert "worst seed over the median: median 2.50" in printed
    assert "promised over test error: median 0.50" in printed


@pytest.mark.parametrize(("best", "promised"), [({}, 0.3), ({"expected_error": None}, 0.3), ({"expected_error": 1}, 1)])
def test_the_promise_is_the_expected_error_if_there_is_one(best, promised, tmp_path):
    (tmp_path / "result.json").write_text(json.dumps({"best": {"validation_error": 0.3, **best}}))
    assert score.promised_error(tmp_path) == promised


def test_mase_scales_each_series_by_its_own_past():
    past = pd.DataFrame({"unique_id": list("aaabbb"), "y": [0, 1, 2, 0, 10, 20]})
    actual = pd.DataFrame({"unique_id": list("ab"), "y": [3, 30]})
    assert mase(past, actual, [2, 0], season=1) == pytest.approx((1 + 3) / 2)


def test_the_shipped_tank_is_the_generators():
    pd.testing.assert_frame_equal(pd.read_csv(DATA / "tank.csv"), tank())


def test_every_benchmark_imports():
    files = [file.relative_to(ROOT) for file in HERE.rglob("*.py") if file.stem != "kernel"]  # That one needs JAX.
    modules = ", ".join(".".join(Path(file).with_suffix("").parts) for file in files)
    subprocess.run([sys.executable, "-c", f"import {modules}"], cwd=ROOT, check=True)
