"""Bad input gets status 2 and one message, before Ray or MLflow starts and before anything is written."""

import json

import pytest

from narxsearch.api.search import Search
from narxsearch.cli.main import main
from narxsearch.run import launch, tracked
from narxsearch.run.folder import locked, write_manifest
from narxsearch.search.dataset import read_dataset
from tests.run.searching import TASK, plant, with_plant


@pytest.fixture
def refused(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(with_plant(tmp_path))
    for module, name in ((launch, "Session"), (tracked, "Tracker")):
        monkeypatch.setattr(module, name, lambda *_, name=name: pytest.fail(f"{name} was started"))

    def contents():
        return {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("[!.]*")}

    def refused(*words):
        before = contents()
        assert main(words) == 2
        out, err = capsys.readouterr()
        assert not out and len(err.splitlines()) == 1
        assert contents() == before
        return err

    return refused


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--target", "yy"], "Did you mean 'y'"),
        (["--inputs", "u,y"], "both a target and an input"),
        (["--horizon", "2", "--simulate"], "two different tasks"),
        (["--budget", "soon"], "such as 90s"),
        (["--trials", "0"], "--trials must be a whole number"),
        (["--workers", "-1"], "--workers must be a whole number"),
        (["--family", "narxx"], "Did you mean narx"),
        (["--method", "evolve", "--family", "narx"], "cannot take --family"),
        (["--device", "tpu"], "auto, cpu, gpu"),
        (["--test", "1"], "from 0 to 0.9"),
        (["--config", "absent.yaml"], "Cannot read the config"),
        (["--out", "plant.csv"], "is a file"),
        (["--out", "plant.csv/run"], "Cannot make the folder"),
        (["--tracking-uri", "plant.csv"], "neither an MLflow server"),
    ],
)
def test_flags(refused, flags, message):
    assert message in refused("search", *TASK, *flags)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda frame: frame.head(12), "needs 20, so 25 rows in all"),
        (lambda frame: frame.assign(y=frame["y"].astype(object).mask(frame.index == 57, "broken")), "59"),
    ],
)
def test_data(refused, change, message):
    change(plant()).to_csv("plant.csv", index=False)
    assert message in refused("search", *TASK)


def test_a_free_run_of_a_constant(refused):
    plant().assign(y=4.0).to_csv("plant.csv", index=False)
    assert "'y' is constant" in refused("search", *TASK, "--simulate")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("horizn: 3", "Did you mean horizon"),
        ("space: {hidden: {min: 9, max: 2}}", "cannot range from 9 to 2"),
        ("space: {hiden: 2}", "Did you mean hidden"),
        ("evolution: {population: 1}", "population must be"),
        ("trial_timeout: never", "such as 90s"),
        ("- a list", "must hold settings"),
        ("tracking_uri: [http://ann:hunter2@host", "not valid YAML"),
    ],
)
def test_config(refused, tmp_path, text, message):
    (tmp_path / "config.yaml").write_text(text)
    said = refused("search", *TASK, "--config", "config.yaml")
    assert message in said and "hunter2" not in said


@pytest.fixture
def begun(refused, tmp_path):
    spec, folder = Search(target="y", inputs="u", trials=5), tmp_path / "run"
    folder.mkdir()
    write_manifest(folder, spec, read_dataset(spec, "plant.csv"))
    (folder / "journal.jsonl").write_text('{"kind":"leg","seconds":null,"trials":5,"first":0,"elapsed":1}\n')
    return folder


def test_a_folder_that_holds_another_search(refused, begun):
    assert "holds another search" in refused("search", *TASK, "--out", "run")


def test_a_folder_whose_files_would_be_overwritten(refused, tmp_path):
    (tmp_path / "best.json").write_text("mine")
    assert "would overwrite" in refused("search", *TASK, "--out", ".")


def test_resume_after_the_data_changed(refused, begun):
    plant().assign(y=lambda frame: frame["y"].mask(frame.index == 7, 0.5)).to_csv("plant.csv", index=False)
    assert "plant.csv has changed" in refused("resume", "run")


def test_resume_of_a_search_that_is_running(refused, begun):
    with locked(begun):
        assert "still running" in refused("resume", "run")


def test_resume_of_no_search_or_with_a_bad_budget(refused, begun):
    assert "holds no search" in refused("resume", ".")
    assert "such as 90s" in refused("resume", "run", "--budget", "0")


@pytest.mark.parametrize("line", ["garbage\n", '{"kind":"trial"}\n', '{"kind":"leg","elapsed":2}\n', "{}\ntorn"])
def test_resume_of_a_damaged_journal(refused, begun, line):
    with (begun / "journal.jsonl").open("a") as journal:
        journal.write(line)
    assert "journal.jsonl is damaged" in refused("resume", "run")


@pytest.mark.parametrize(
    ("change", "message"),
    [({"version": 99}, "newer narxsearch"), ({"spec": 3}, "is damaged"), ({"id": None}, "is damaged")],
)
def test_resume_of_a_damaged_or_newer_manifest(refused, begun, change, message):
    manifest = json.loads((begun / "search.json").read_text()) | change
    (begun / "search.json").write_text(json.dumps({key: value for key, value in manifest.items() if value is not None}))
    assert message in refused("resume", "run")
