import argparse
import shlex

import numpy as np
import pandas as pd
import pytest

from narxsearch.cli import inspect
from narxsearch.errors import InputError
from tests.reading.tables import MESSY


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
    assert {"Rows 480", "Gaps 2 of the rows are empty", "open yes/no 2 100% yes"} <= set(squeezed)
    assert "at, every hour, from 2024-01-01T00:00:00 to 2024-01-20T23:00:00" in lines[2]
    assert any(line.startswith(f"{name} 24") for line in squeezed)
    command = shlex.split(next(line for line in lines if "narxsearch search" in line))
    assert command[2:] == [str(path), "--target", name, "--past-inputs", "open", "--missing", "-999"]


def test_stray_text_is_shown_and_never_printed_as_a_gap(capsys, tmp_path):
    path = tmp_path / "data.csv"
    path.write_text("u,y\n1,2\n2,oops\n3,4\n4,5\n")
    assert "'oops' in line 3" in output(capsys, path)
    with pytest.raises(InputError, match="'oops' in line 3"):
        output(capsys, path, "--csv")
