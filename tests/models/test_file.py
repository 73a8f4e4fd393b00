import json
import random
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from narxsearch.api.model import load
from narxsearch.errors import InputError
from narxsearch.export.c_source import c_sources
from narxsearch.export.python_source import python_source
from narxsearch.export.step import lower
from narxsearch.export.summary import facts, summary
from narxsearch.limits import MAX_LAG, MAX_MODEL_BYTES, MAX_WEIGHTS
from narxsearch.models.file import VERSION, encode_model
from narxsearch.reading.options import ReadOptions
from tests.models.made_models import AWKWARD, MIXED, blanked, family_model, made_frame, random_model

ODD_VALUES = [None, True, -1, 0, 1, 3, 0.5, 2**31, 10**30, 10**400, 1e308, -1e308, 5e-324, float("nan"), float("inf")]
ODD_VALUES += ["", "x", "log", "sin", "level", "\ud800", [], [[]], [1], ["x"], {}, {"a": 1}]


def record_of(model):
    return json.loads(json.dumps(encode_model(model)))


def reloaded(record, folder):
    (folder / "model.json").write_text(json.dumps(record))
    return load(folder / "model.json")


def test_round_trip_is_exact(tmp_path):
    model = random_model(np.random.default_rng(0), AWKWARD, calendar=True, members=4, combine="median", direct=True)
    model = replace(model, reading=ReadOptions(time="time", missing=("-999",)))
    model.save(tmp_path / "model.json")
    again, frame = load(tmp_path / "model.json"), made_frame(model)
    for field in ("roles", "features", "ensemble", "horizon", "warmup", "reading", "clock", "about"):
        assert getattr(again, field) == getattr(model, field)
    pd.testing.assert_frame_equal(*(m.backtest(frame, 20, level=80) for m in (again, model)), check_exact=True)


def test_a_newer_version_asks_for_an_upgrade(tmp_path):
    with pytest.raises(InputError, match="Upgrade narxsearch"):
        reloaded({"format": "narxsearch-model", "version": VERSION + 1}, tmp_path)


@pytest.mark.parametrize("content", [b"", b"y,u\n1,2\n", b"[]", b'{"trials": 3}', b"\x80\x04\x95", b"[" * 100_000])
def test_other_files_are_refused_by_name(content, tmp_path):
    (tmp_path / "other").write_bytes(content)
    with pytest.raises(InputError, match="other"):
        load(tmp_path / "other")


def test_a_folder_or_no_file(tmp_path):
    with pytest.raises(InputError, match=r"best\.json"):
        load(tmp_path)
    with pytest.raises(InputError, match="Cannot read"):
        load(tmp_path / "none.json")


def test_a_file_over_the_size_limit(tmp_path):
    with (tmp_path / "big.json").open("wb") as file:
        file.truncate(MAX_MODEL_BYTES + 1)
    with pytest.raises(InputError, match="limit"):
        load(tmp_path / "big.json")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"edges": [[0, 0, 0, 1.0, False]] * (2 * MAX_WEIGHTS + 1)}, "200,000 edges"),
        ({"edges": [[1, 0, 2 * MAX_LAG + 1, 1.0, False]]}, "delay is over"),
        ({"edges": [[1, 0, MAX_LAG, 1.0, False]], "units": [[f"h{k}", "tanh"] for k in range(200)]}, "state"),
        ({"edges": [[99, 0, 1, 1.0, False]]}, "does not exist"),
        ({"edges": [[3, 0, 0, 1.0, False]]}, "cycle"),
        ({"note": json.loads("[" * 30 + "]" * 30)}, "nested"),
    ],
)
def test_limits_and_unsound_graphs(change, message, tmp_path):
    record = record_of(family_model("narx"))
    record["networks"][0] |= change
    with pytest.raises(InputError, match=message):
        reloaded(record, tmp_path)


def test_an_ensemble_weight_too_large_for_a_machine_integer(tmp_path):
    model = random_model(np.random.default_rng(0), members=2)
    record, frame = record_of(model), made_frame(model)
    record["networks"][0]["vote"] = 10**30
    alone = reloaded(record | {"networks": record["networks"][:1]}, tmp_path)
    pd.testing.assert_frame_equal(reloaded(record, tmp_path).simulate(frame), alone.simulate(frame))


def places(value, path=()):
    """The path of everything in a record, with no more than three entries of a long list."""
    keys = value if isinstance(value, dict) else range(len(value) if len(value) < 6 else 3)
    for key in keys:
        yield (*path, key)
        if isinstance(value[key], dict | list):
            yield from places(value[key], (*path, key))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_damaged_file_is_refused_or_still_works(tmp_path):
    model = random_model(np.random.default_rng(3), MIXED, calendar=True, members=2, combine="median")
    frame, text = blanked(made_frame(model, 30), model, 24), json.dumps(encode_model(model))
    rng, paths, outcomes = random.Random(0), list(places(json.loads(text))), []
    for _ in range(1500):
        record = parent = json.loads(text)
        *way, key = rng.choice(paths)
        for part in way:
            parent = parent[part]
        parent[key] = value = rng.choice(ODD_VALUES)
        if rng.random() < 0.1:
            del parent[key]
        content = bytearray(json.dumps(record).encode())
        if rng.random() < 0.1:
            content = bytearray(text.encode())
            content[rng.randrange(len(content))] = rng.choice(b'0159-e.,"[}\xff')
        (tmp_path / "model.json").write_bytes(content)
        try:
            damaged = load(tmp_path / "model.json")
            json.dumps(facts(damaged), allow_nan=False)
            "\n".join([*summary(damaged), python_source(lower(damaged)), *c_sources(lower(damaged), "a")]).encode()
            outcomes.append(len(damaged.forecast(frame, level=80)) > 0)
        except InputError:  # A renamed column loads, and is then not in the data.
            outcomes.append(False)
        except Exception as error:
            raise AssertionError(f"with {value!r} at {[*way, key]}") from error
    assert 100 < sum(outcomes) < 1000
