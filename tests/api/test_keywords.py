import inspect
import logging

import numpy as np
import pandas as pd
import pytest

import narxsearch
from narxsearch import InputError, Search
from narxsearch.api.keywords import with_keywords
from narxsearch.cli.main import main
from tests.models.made_models import family_model, made_frame


@pytest.mark.parametrize(
    ("message", "reworded"),
    [
        ("--max-lag must be 1. Shorten --horizon.", "`max_lag` must be 1. Shorten `horizon`."),
        ("give --time A,B, or give --time none", "give `time='A,B'`, or give `time='none'`"),
        ("rows (--test 0.2), or --missing=-1e30", "rows (`test=0.2`), or `missing='-1e30'`"),
        ("--horizon and --simulate are two", "`horizon` and `simulate` are two"),
        ("--date-order dmy or --date-order mdy", "`date_order='dmy'` or `date_order='mdy'`"),
        ("--zone 'Bonn' isn't one; the model's --zone is", "`zone='Bonn'` isn't one; the model's `zone` is"),
    ],
)
def test_flags_become_keywords(message, reworded):
    assert with_keywords(message) == reworded
    assert with_keywords(reworded) == reworded


@pytest.mark.parametrize(
    "message",
    [
        "no column '--time' in a--test.csv or --out.csv",
        "run `ray start --address x`, with --head",
        "To go on: narxsearch resume runs/a --budget 2m",
    ],
)
def test_names_paths_and_commands_stay(message):
    assert with_keywords(message) == message


def test_python_names_keywords_and_the_command_line_names_flags(tmp_path, capsys):
    with pytest.raises(InputError, match=r"^`max_lag` must be"):
        Search(max_lag=0)
    model = family_model("narx")
    with pytest.raises(InputError, match=r"^`stride` must be"):
        model.backtest(made_frame(model), 20, stride=0)
    model.save(saved := tmp_path / "model.json")
    made_frame(model).to_csv(data := tmp_path / "data.csv", index=False)
    assert main(["backtest", str(saved), str(data), "--start", "20", "--stride", "0"]) == 2
    assert "--stride must be" in capsys.readouterr().err


def test_a_note_names_a_keyword_that_the_method_takes(caplog):
    model = family_model("narx")
    frame = made_frame(model)
    frame.loc[[70, 78], "y"] = -999
    model.backtest(frame, 79)
    assert "`missing=-999`" in caplog.text
    pd.testing.assert_frame_equal(
        model.backtest(frame, 79, missing=-999), model.backtest(frame.replace(-999, np.nan), 79)
    )
    assert not model.reading.missing
    assert not logging.getLogger("narxsearch").filters


def test_the_version_of_the_reader_is_no_keyword():
    assert "reader_version" not in inspect.signature(narxsearch.Search).parameters
