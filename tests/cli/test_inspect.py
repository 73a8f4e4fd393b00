import argparse
import shlex

import numpy as np
import pandas as pd
import pytest

from narxsearch.cli import inspect
from narxsearch.errors import InputError
from tests.reading.tables import AWKWARD, MESSY


def output(capsys, *words):
    parser = argparse.ArgumentParser()
    inspect.add_arguments(parser)
    inspect.run(parser.parse_args(list(map(str, words))))
    return capsys.readouterr().out


def test_csv_is_the_table_as_understood(capsys):
    printed = output(capsys, MESSY / "station.csv", "--missing", "-999", "--missing", "x", "--csv")
    assert printed == (MESSY / "clean" / "station.csv").read_text(encoding="utf-8")


def test_the_summary_and_a_command_that_keeps_text_as_text(capsys, tmp_path):
    path, name = tmp_path / "my $data.csv", "load; rm 'x'"
    load = np.sin(np.arange(480) * np.pi / 12) + np.random.default_rng(0).normal(0, 0.1, 480)
    frame = pd.DataFrame({"at": pd.date_range("2024-01-01", periods=480, freq="h"), name: load, "open": "yes"})
    frame.drop([5, 6]).to_csv(path, index=False)
    lines = output(capsys, path, "--missing", "-999").splitlines()
    squeezed = [" ".join(line.split()) for line in lines]
    assert {
        "Rows 480",
        "Lines 479: 478 data, 1 header",
        "Gaps 2 of the rows are empty",
        "open yes/no 2 100% yes",
    } <= set(squeezed)
    assert "at, every hour, from 2024-01-01T00:00:00 to 2024-01-20T23:00:00" in lines[2]
    assert any(line.startswith(f"{name} 24") for line in squeezed)
    command = shlex.split(next(line for line in lines if "narxsearch search" in line))
    assert command[2:] == [str(path), "--target", name, "--missing", "-999"]


def test_stray_text_is_shown_and_never_printed_as_a_gap(capsys, tmp_path):
    path = tmp_path / "data.csv"
    path.write_text("u,y\n1,2\n2,oops\n3,4\n4,5\n")
    assert "'oops' in line 3" in output(capsys, path)
    with pytest.raises(InputError, match="'oops' in line 3"):
        output(capsys, path, "--csv")


def test_constants_and_row_counters_are_not_suggested(capsys, tmp_path):
    u, y = np.random.default_rng(0).normal(size=(2, 30))
    pd.DataFrame({"u": u, "gain": 2, "site": "a", "y1": y, "no": range(30)}).to_csv(tmp_path / "log", index=False)
    assert output(capsys, tmp_path / "log").endswith("--target y1 --inputs u\n")
    assert "--target visits --inputs event" in output(capsys, AWKWARD / "holidays.csv")


def test_many_series_are_described(capsys):
    lines = {" ".join(line.split()) for line in output(capsys, AWKWARD / "shops.tsf").splitlines()}
    assert "Series 3, of 36 to 48 rows, named by series_name" in lines
    assert "'S2' 36 1 2021-01-01T00:00:00 2023-12-01T00:00:00" in lines
    assert output(capsys, AWKWARD / "shops.tsf", "--csv").startswith("series_name,time,value\nS1,2020-01-01T00:00:00,")
