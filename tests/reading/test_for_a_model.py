"""A table of many series, read for a model that was made on it."""

from dataclasses import replace
from datetime import date

import pandas as pd
import polars as pl
import pytest

from narxsearch.errors import InputError
from narxsearch.reading.options import ReadOptions
from narxsearch.reading.panel import read_panel
from narxsearch.reading.reader import read_table
from tests.models.many_series import searched
from tests.reading.tables import REPORTED

IDS = {"a": "000", "b": "007", "c": "010", "d": "1.50", "e": "02", "f": "002"}
SHOPS = pd.read_csv(REPORTED / "calendars.csv", parse_dates=["ds"]).replace({"unique_id": IDS})
SHOPS["kind"] = SHOPS["unique_id"].isin(["000", "007"]).map({True: "mall", False: "street"})


@pytest.fixture(scope="module")
def model():
    return searched(SHOPS, horizon=7, trials=1, inputs="kind")[3]


def days(rows, key):
    return rows.loc[rows["unique_id"] == key, "time"].dt.strftime("%m-%d").tolist()


def test_no_forecast_for_days_that_a_series_never_has(model):
    rows = model.forecast(SHOPS)
    assert days(rows, "010") == ["07-01", "07-02", "07-03", "07-04", "07-05"]
    assert days(rows, "002") == ["07-01", "07-02", "07-03", "07-04", "07-07"] and len(days(rows, "000")) == 6
    assert rows.loc[rows["unique_id"] == "010", "y"].iloc[0] == pytest.approx(80, rel=0.05)
    assert len(replace(model, reading=ReadOptions(reader_version="2")).forecast(SHOPS)) == 42


def test_series_of_a_longer_step_are_named_and_keep_it(model, caplog):
    panel = read_panel(REPORTED / "mixed.csv")
    assert "3 series: a longer step than the others" in caplog.text and "'week0', 'week1', 'month0'" in caplog.text
    rows = model.forecast(pd.read_csv(REPORTED / "mixed.csv").assign(kind="mall"))
    assert len(panel) == 9 and len(days(rows, "day0")) == 7 and days(rows, "week0") == ["07-01"]
    assert days(rows, "month0") == [] and "no forecast for 1 series ('month0')" in caplog.text


def test_ids_that_became_numbers_get_their_spelling_back(model, caplog):
    plain = SHOPS[~SHOPS["unique_id"].isin(["02", "002"])]
    pd.testing.assert_frame_equal(
        model.forecast(plain.astype({"unique_id": float})), model.forecast(plain), check_dtype=False
    )
    rows = model.forecast(SHOPS[SHOPS["unique_id"] == "02"].astype({"unique_id": int}))
    assert set(rows["unique_id"]) == {2} and "could be '002' or '02'" in caplog.text


def test_polars_times_take_the_type_of_the_clock(model):
    frame = pl.from_pandas(SHOPS).select(pl.lit(date(2020, 1, 1)).alias("opened"), pl.all())
    for kind in (pl.Datetime("ms"), pl.Date):
        other = pl.Date if kind != pl.Date else pl.Datetime("ns")
        assert model.forecast(frame.cast({"ds": kind, "opened": other}))["time"].dtype == kind
    assert read_table(pl.DataFrame({"y": pl.Series([1, 2], dtype=pl.Int128)})).numbers("y").tolist() == [1, 2]
    huge = pl.DataFrame({"id": pl.Series([2**100, 2**100 + 1], dtype=pl.Int128), "y": [1, 2]})
    assert read_panel(huge, ids="id").ids["id"].tolist() == [str(2**100), str(2**100 + 1)]


def test_too_many_ids_for_an_input_name_the_limit():
    frame = pd.concat(SHOPS.head(30).assign(unique_id=f"k{k}") for k in range(40))
    with pytest.raises(InputError, match=r"40 ids .* limit is 32.*Leave it out"):
        searched(frame, horizon=7, inputs="unique_id")
