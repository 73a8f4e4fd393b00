import json
import sys
from dataclasses import replace

import numpy as np
import pytest

from narxsearch.errors import InputError
from narxsearch.models.file import read_model, write_model
from narxsearch.series import public_holidays
from narxsearch.series.features import forecast_features
from narxsearch.series.recordings import Recordings, Roles, Span
from tests.models.made_models import family_model


def seconds(*days):
    return np.array(days, dtype="datetime64[s]").astype(float)


def holiday_feature(region):
    times = seconds("2024-01-01") + 86400.0 * np.arange(10)
    rows = Recordings(np.empty((0, 10)), np.zeros((1, 10)), times, (Span(0, 10),))
    return next(f for f in forecast_features(Roles(("y",), ()), rows, 3, region) if f.kind == "holiday")


@pytest.fixture
def path(tmp_path):
    """A model file whose one feature is Germany's holidays."""
    public_holidays._warn_once.cache_clear()
    write_model(replace(family_model("linear"), features=(holiday_feature("DE"),)), tmp_path / "model.json")
    return tmp_path / "model.json"


def counts(path, *days):
    return read_model(path).features[0].raw(np.empty(0), seconds(*days)).tolist()


def with_days(path, days):
    record = json.loads(path.read_text())
    del record["features"][0]["days"]
    record["features"][0] |= {} if days is None else {"days": days}
    path.write_text(json.dumps(record))
    return path


def test_a_saved_model_needs_no_package_for_its_holidays(path, monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "holidays", None)
    assert counts(path, "2000-10-03", "2031-10-03T12", "2031-10-04", "2100-12-25", "2100-12-31") == [1, 1, 0, 1, 0]
    assert not caplog.messages


def test_a_year_that_is_not_covered_is_named_once(path, caplog):
    assert counts(path, "2100-12-25", "2101-12-25") == counts(path, "2100-12-25", "2101-12-25") == [1, 0]
    (message,) = caplog.messages
    assert "known for 2101," in message and "to 2100" in message


def test_a_year_that_the_package_knows_in_part_is_not_covered(path, caplog, recwarn):
    assert holiday_feature("IN").raw(np.empty(0), seconds("2024-08-15", "2024-08-14")).tolist() == [1, 0]
    assert not caplog.messages and not [warning for warning in recwarn if warning.category is UserWarning]
    holiday_feature("IN").raw(np.empty(0), seconds("2090-08-15"))
    assert "known for 2090," in caplog.text


def test_an_earlier_file_reads_the_package_and_a_damaged_one_is_refused(path):
    with pytest.raises(InputError, match="damaged"):
        read_model(with_days(path, ["2024-10-03"]))
    assert counts(with_days(path, None), "2024-10-03", "2024-10-04") == [1, 0]
