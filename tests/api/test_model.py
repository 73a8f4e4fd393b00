import io
from base64 import b64decode
from dataclasses import replace
from datetime import date
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from narxsearch import InputError, export_model
from narxsearch.cli.main import main
from narxsearch.models.ensemble import Ensemble
from narxsearch.models.graph import Edge, Network, Unit
from narxsearch.report.figures import BLUE, GREEN, INK
from narxsearch.series.transforms import Transform
from tests.models.made_models import AWKWARD, MIXED, blanked, family_model, made_frame, model_of

MODEL = family_model("narx")
ROWS = made_frame(MODEL)
MONTHS = ROWS.assign(month=pd.date_range("1955-01-01", periods=80, freq="MS"))
HOURS = ROWS.assign(time=pd.date_range("2024-01-01", periods=80, freq="h", tz="Europe/Berlin"))


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
def test_frames_come_out_in_the_kind_that_came_in(convert):
    frame = blanked(MONTHS, MODEL, 74)
    for predict in (MODEL.forecast, MODEL.simulate, lambda data: MODEL.backtest(data, -12)):
        given = predict(convert(frame))
        assert type(given) is type(convert(frame))
        pd.testing.assert_frame_equal(given.to_pandas(), predict(frame), check_dtype=False)


@pytest.mark.parametrize(
    ("frame", "start", "row"),
    [
        *((MONTHS, start, 48) for start in ("1959-01-01", "1958-12-15", "1959-01", 1959, date(1959, 1, 1), "48", -32)),
        (MONTHS, np.datetime64("1959-02"), 49),
        (HOURS, "2024-01-02 05:00", 29),
        (HOURS, pd.Timestamp("2024-01-02 05:00", tz="UTC"), 30),
        (ROWS.assign(time=0.5 * np.arange(80)), 12.5, 25),
        (ROWS.assign(year=1900 + np.arange(80)), 1950, 50),
    ],
)
def test_a_backtest_starts_at_a_row_or_a_time(frame, start, row):
    pd.testing.assert_frame_equal(MODEL.backtest(frame, start), MODEL.backtest(frame, row))


@pytest.mark.parametrize("start", [80, -81, "1950-01-01", "1970-01-01", "01/02/1959", "soon", None, 1e30, "1959-13"])
def test_a_start_outside_the_data_is_refused_with_the_choices(start):
    with pytest.raises(InputError, match=r"`start` must be a row from 0 to 79.* a time from 1955-01-01"):
        MODEL.backtest(MONTHS, start)
    with pytest.raises(InputError, match="no time column"):
        MODEL.backtest(ROWS, start)


def test_the_flags_for_a_start_and_for_a_free_runs_intervals(tmp_path, capsys):
    MODEL.save(model := str(tmp_path / "model.json"))
    MONTHS.to_csv(data := str(tmp_path / "data.csv"), index=False)

    def printed(command, *flags):
        assert not main([command, model, data, *flags])
        return pd.read_csv(io.StringIO(capsys.readouterr().out))

    assert printed("backtest", "--start", "-32").time[0].startswith("1959-01-01")
    assert len(printed("backtest", "--start", "1959-01-01")) == 32
    run = printed("simulate", "--warmup", "74", "--level", "80")
    np.testing.assert_allclose(run.y_hi_80, MODEL.forecast(blanked(MONTHS, MODEL, 74), level=80).y_hi_80)


def test_update_says_what_it_needs_beside_the_new_rows(caplog):
    model = replace(MODEL)
    with pytest.raises(InputError, match=r"looks 5 rows back.*only 1 row\. .*start=-N"):
        model.update(ROWS[-1:])
    assert model.update(ROWS, start=-1).ensemble == replace(MODEL).update(ROWS, 79).ensemble != MODEL.ensemble
    assert not caplog.text
    model.update(ROWS)
    assert "served as history" in caplog.text


def test_a_model_gives_its_equations_its_poles_and_c_in_single_precision(tmp_path):
    network = Network(1, (Unit("y1", "linear"),), (0,), (Edge(1, 0, 1, 1.0), Edge(2, 0, 1, 0.5)))
    model = model_of(Ensemble.single(network, (Transform(),)), horizon=None)
    assert "0.5*y(t-1)" in model.equations() and r"0.5\,y(t-1)" in model.latex()
    assert "0.5*y(t - 1)" in str(model.sympy()[0].rhs)
    assert np.linalg.eigvals(model.linearise({"u": 1}).A).max() == pytest.approx(0.5)
    header, _ = export_model(model, "c", tmp_path / "tank.c", precision=32)
    assert "float" in header.read_text()
    with pytest.raises(InputError, match="`precision` must be"):
        export_model(model, "c", tmp_path / "tank.c", precision=16)


def drawn(axes, colour):
    (line,) = [line for line in axes.lines if line.get_color() == colour]
    kept = ~np.isnan(line.get_ydata())
    return pd.Series(line.get_ydata()[kept], line.get_xdata()[kept])


def test_a_plot_shows_the_history_the_forecast_its_bands_and_the_inputs():
    model = family_model("narx", roles=MIXED, calendar=True)
    frame = blanked(made_frame(model), model, 70)
    forecast, (_, z, u, _) = model.forecast(frame, level=95), model.plot(frame).axes
    assert drawn(z, BLUE).to_dict() == dict(zip(forecast.time, forecast.z, strict=True))
    assert drawn(z, INK).tolist() == frame.z[10:70].tolist()
    assert drawn(u, GREEN).tolist() == frame.u[10:76].tolist()
    _, wide = (band.get_paths()[0].vertices[:, 1] for band in z.collections)
    assert (wide.min(), wide.max()) == (forecast.z_lo_95.min(), forecast.z_hi_95.max())
    assert u.get_xlim() == z.get_xlim()


def test_without_inputs_ahead_the_last_rows_are_forecast():
    assert drawn(MODEL.plot(ROWS).axes[0], BLUE).tolist() == MODEL.backtest(ROWS, -6).y.tolist()


def test_a_free_run_is_plotted_whole_even_without_targets():
    model = family_model("narx", horizon=None)
    for frame in (ROWS, ROWS[["u"]]):
        figure = model.plot(frame)
        assert drawn(figure.axes[0], BLUE).tolist() == model.simulate(frame).y.tolist()
        assert figure._repr_png_().startswith(b"\x89PNG")


def test_a_model_displays_as_a_table_and_a_picture_with_names_as_text():
    html = family_model("elman", roles=AWKWARD)._repr_html_()
    page = ElementTree.fromstring(html.replace('100%">', '100%"/>'))
    assert [cell.text for cell in page.find(".//tbody/tr")] == [AWKWARD.targets[0], "target", "1, 2, 5"]
    picture = ElementTree.fromstring(b64decode(page.find(".//img").get("src").split(",")[1]))
    assert AWKWARD.targets[0] in [text.text for text in picture.iterfind(".//{*}text")]
