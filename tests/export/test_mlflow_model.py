import io
import json
import os
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import mlflow.pyfunc
import numpy as np
import pandas as pd
import psutil
import pytest

from narxsearch import load
from narxsearch.errors import InputError
from narxsearch.export.mlflow_model import save
from narxsearch.models.families import FAMILIES
from narxsearch.reading.options import ReadOptions
from narxsearch.reading.times.clock import Clock
from narxsearch.series.recordings import Roles
from tests.models.made_models import AWKWARD, blanked, family_model, made_frame, random_model

RELEASED = Path(__file__).parents[1] / "tracking" / "model-0.1"
MANY = Path(__file__).parents[1] / "released" / "version-2-many-series"


def loaded(model, folder):
    save(model, folder / "model")
    return mlflow.pyfunc.load_model(str(folder / "model"))


@pytest.mark.parametrize("family", [*FAMILIES, None])
def test_predicts_as_the_model_does(family, tmp_path):
    model = family_model(family) if family else random_model(np.random.default_rng(0), AWKWARD, True, members=3)
    served, frame = loaded(model, tmp_path), made_frame(model, 1020)
    same = pd.testing.assert_frame_equal
    same(served.predict(blanked(frame, model, 20)), model.simulate(frame, 20), check_exact=True)
    same(served.predict(frame, params={"warmup": 0}), model.simulate(frame, 0), check_exact=True)
    future = blanked(frame, model, 1016)
    same(served.predict(future, params={"level": [80]}), model.forecast(future, 4, 80), check_exact=True)
    assert len(served.predict(future, params={"horizon": 2})) == 2
    with pytest.raises(InputError, match="warmup"):
        served.predict(future, params={"warmup": 3, "horizon": 2})


def test_takes_a_file_as_pandas_reads_it(tmp_path):
    model = family_model("narx", roles=Roles(("sales",)), calendar=True)
    model = replace(model, reading=ReadOptions(time="when"))
    frame = pd.read_csv(io.StringIO("when,sales\n" + "".join(f"2024-01-01 0{k}:00,{9 + k}\n" for k in range(8))))
    forecast = loaded(model, tmp_path).predict(frame)
    pd.testing.assert_frame_equal(forecast, model.forecast(frame))
    assert forecast.time[0] == pd.Timestamp("2024-01-01 08:00")


@pytest.mark.parametrize("horizon", [1, None])
@pytest.mark.parametrize(
    "clock", [None, Clock("number", 0.1), Clock("month", 12), Clock("second", 0.5), Clock("workday", 1)]
)
def test_the_input_example_runs(clock, horizon, tmp_path):
    served = loaded(replace(family_model("narx"), clock=clock, horizon=horizon), tmp_path)
    assert list(served.input_example) == ["time"] * bool(clock) + ["y", "u"]
    assert np.isfinite(served.predict(served.input_example).y).sum() == (horizon or 3)


@pytest.mark.oldest
def test_a_date_index_is_the_clock_and_text_is_no_file_name(tmp_path):
    model = family_model("narx", calendar=True)
    served, frame = loaded(model, tmp_path), blanked(made_frame(model, 40), model, 38)
    pd.testing.assert_frame_equal(served.predict(frame.set_index("time")), served.predict(frame))
    frame.to_csv(tmp_path / "private.csv", index=False)
    for path in (str(tmp_path / "private.csv"), [str(tmp_path / "private.csv")]):
        with pytest.raises(InputError, match="takes a table"):
            served.predict(path)


def test_a_model_that_the_first_release_logged_still_predicts():
    served = mlflow.pyfunc.load_model(str(RELEASED))
    expected = pd.read_csv(RELEASED / "predicted.csv")
    np.testing.assert_allclose(served.predict(served.input_example).y, expected.y, rtol=1e-9)


def test_holds_only_text_of_its_own(tmp_path, monkeypatch):
    for name in ("pyproject.toml", "uv.lock"):
        (tmp_path / name).write_text("# private")
    monkeypatch.chdir(tmp_path)
    save(family_model("narx"), tmp_path / "model")
    texts = {path.name: path.read_text("utf-8") for path in (tmp_path / "model").rglob("*") if path.is_file()}
    assert "narxsearch==" in texts["requirements.txt"]
    assert not any("private" in text for text in texts.values())


@contextmanager
def serving(model, tmp_path):
    """Yield a function that sends a request's body to `mlflow models serve`, and returns the answer."""
    save(model, tmp_path / "model")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def ask(body, kind="application/json"):
        request = urllib.request.Request(f"http://127.0.0.1:{port}/invocations", body, {"Content-Type": kind})
        with opener.open(request, timeout=120) as response:
            return pd.DataFrame(json.load(response)["predictions"])

    words = f"-m mlflow models serve -m model --env-manager local --host 127.0.0.1 --port {port}".split()
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    with (tmp_path / "log").open("w") as log:
        server = psutil.Popen(
            [sys.executable, *words], cwd=tmp_path, env=environment, stdout=log, stderr=subprocess.STDOUT
        )
    try:
        for _ in range(600):
            assert server.poll() is None, (tmp_path / "log").read_text()
            with suppress(OSError), opener.open(f"http://127.0.0.1:{port}/ping", timeout=5):
                break
            time.sleep(0.3)
        yield ask
    finally:
        for process in [*server.children(recursive=True), server] if server.poll() is None else []:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        server.wait()


def test_mlflow_serves_it(tmp_path):
    model = random_model(np.random.default_rng(0), AWKWARD, calendar=True, members=2)
    model = replace(model, clock=Clock("month", 1), reading=ReadOptions(series="site=north"))
    with serving(model, tmp_path) as ask:
        assert len(ask((tmp_path / "model" / "serving_input_example.json").read_bytes())) == 3
        north = blanked(made_frame(model, 60, gaps=0.1), model, 30)
        north["time"] = pd.date_range("2001-01-01", periods=60, freq="MS")
        targets = list(model.roles.targets)
        south = north.assign(**{name: north[name] + 5 for name in targets})
        both = pd.concat([north.assign(site="north"), south.assign(site="south")])
        cells = both.assign(time=both.time.astype(str)).astype(object).where(both.notna(), None)
        parts = both.assign(year=both.time.dt.year, month=both.time.dt.month).drop(columns="time")
        free_run = {"params": {"warmup": 30}}
        for answer in (
            ask(json.dumps({"dataframe_records": cells.to_dict("records"), **free_run}).encode()),
            ask(json.dumps({"inputs": cells.to_dict("list"), **free_run}).encode()),
            ask(json.dumps({"inputs": cells.to_dict("records"), **free_run}).encode()),
            ask(json.dumps({"instances": cells.to_dict("records"), **free_run}).encode()),
            ask(json.dumps({"dataframe_split": cells.set_index("time").to_dict("split"), **free_run}).encode()),
            ask(both.to_csv(index=False, lineterminator="\r\n").encode(), "text/csv"),
            ask(parts.to_csv(index=False, lineterminator="\r\n").encode(), "text/csv"),
        ):
            np.testing.assert_allclose(answer[targets], model.simulate(north, 30)[targets], rtol=0, atol=1e-9)


def test_ids_that_the_server_reads_as_numbers_come_back_as_they_were_sent(tmp_path):
    model, rows = load(MANY / "best.json"), pd.read_csv(MANY / "data.csv")
    parts, digits = model.per_series, {r"^item": "00"}
    model = replace(model, per_series=parts._replace(ids=parts.ids.replace(digits, regex=True), totals=((),)))
    rows = rows.replace({"unique_id": digits}, regex=True)
    with serving(model, tmp_path) as ask:
        answer, expected = ask(rows.to_csv(index=False).encode(), "text/csv"), model.forecast(rows)
    assert answer.unique_id.tolist() == expected.unique_id.tolist() and answer.unique_id[0] == "000"
    np.testing.assert_allclose(answer.y, expected.y, rtol=1e-9)
