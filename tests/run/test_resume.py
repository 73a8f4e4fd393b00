"""Searches that are interrupted or killed, and go on."""

import shutil
import signal

import pytest
from optuna.samplers import RandomSampler

import narxsearch
from narxsearch.run.folder import logged_run
from tests.run.searching import (
    SIGNAL_BEFORE_TRIALS,
    SIGNAL_IN_FINAL_FITS,
    TASK,
    completed,
    journal_steps,
    journal_trials,
    logged,
    outcomes,
    plant,
    running,
    with_plant,
)
from tests.tracking.helpers import free_port, wait_for

EVOLUTION = ["search", *TASK, "--method", "evolve", "--seed", 5, "--trials", 120, "--out", "run"]


def killed(folder, *words, once):
    with running(folder, *words) as command:
        once(command)
        command.kill()
    assert command.seen
    wait_for(lambda: not command.survivors())  # The orphaned Ray and MLflow's feeder go by themselves.


def interrupted(folder, *words, by, once):
    with running(folder, *words) as command:
        once(command)
        command.signal_group(by)
        assert command.finish().returncode == 130, command.err
    assert "narxsearch resume run" in command.err and "Traceback" not in command.err
    assert command.seen and not command.survivors()


def test_signals_at_any_moment_save_the_models_and_close_the_run(tmp_path):
    out, go_on = with_plant(tmp_path) / "run", ["resume", "run"]

    def assert_closed_with_models():
        result, numbers = narxsearch.Result.read(out), sorted(trial["trial"] for trial in journal_trials(out))
        assert not result.summary["complete"] and result.summary["trials"] == len(numbers)
        assert logged(tmp_path) == ("KILLED", numbers)

    search = ["search", *TASK, "--trials", 120, "--workers", 1, "--out", "run"]
    completed(tmp_path, *search, prelude=SIGNAL_BEFORE_TRIALS.format("SIGINT"), status=130)
    assert logged(tmp_path) == ("KILLED", []) and not (out / "best.json").exists()

    interrupted(tmp_path, *go_on, by=signal.SIGINT, once=lambda command: command.until_trials(10))
    assert_closed_with_models()
    assert journal_steps(out)[-1]["method"] == "sweep"

    killed(tmp_path, *go_on, once=lambda command: command.until_trials(len(journal_trials(out)) + 10))
    before = journal_steps(out)

    interrupted(tmp_path, *go_on, by=signal.SIGTERM, once=lambda command: command.until_trials(72))
    assert_closed_with_models()
    assert journal_steps(out)[-1]["method"] != "sweep"

    completed(tmp_path, *go_on, prelude=SIGNAL_IN_FINAL_FITS.format("SIGTERM"), status=130)
    assert_closed_with_models()

    completed(tmp_path, *go_on)
    assert narxsearch.Result.read(out).summary["complete"]
    assert journal_steps(out)[: len(before)] == before
    assert logged(tmp_path) == ("FINISHED", list(range(120)))


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = with_plant(tmp_path_factory.mktemp("unbroken"))
    completed(folder, *EVOLUTION, "--workers", 1)
    return folder


def test_evolution_killed_three_times_on_two_workers_ends_as_the_unbroken_run_on_one(unbroken, tmp_path):
    out = with_plant(tmp_path) / "run"
    killed(tmp_path, *EVOLUTION, "--workers", 2, once=lambda command: command.until_ray_starts())
    killed(tmp_path, "resume", "run", once=lambda command: command.until_trials(20))
    before = journal_steps(out)
    assert len(before) < 120
    with (out / "journal.jsonl").open("a") as journal:
        journal.write('{"kind":"trial","tri')
    completed(tmp_path, "resume", "run", prelude=SIGNAL_IN_FINAL_FITS.format("SIGKILL"), status=-signal.SIGKILL)
    completed(tmp_path, "resume", "run")

    assert journal_steps(out)[: len(before)] == before
    assert outcomes(out) == outcomes(unbroken / "run")
    for name in ("best.json", "minimal.json"):
        assert (out / name).read_text() == (unbroken / "run" / name).read_text()
    assert logged(tmp_path) == ("FINISHED", list(range(120)))


def test_a_refused_extension_leaves_a_finished_search_as_it_was(unbroken):
    before = (unbroken / "run" / "journal.jsonl").read_bytes()
    command = completed(unbroken, "resume", "run", "--budget", "5s", "--address", f"127.0.0.1:{free_port()}", status=2)
    assert "No Ray cluster answers" in command.err
    assert (unbroken / "run" / "journal.jsonl").read_bytes() == before
    assert logged(unbroken)[0] == "FINISHED"


def test_a_copied_and_then_moved_project_resumes_where_it_is_and_may_change_its_store(unbroken, tmp_path):
    def contents():
        return {path: path.read_bytes() for path in unbroken.rglob("*") if path.is_file()}

    before = contents()
    copy = shutil.copytree(unbroken, tmp_path / "copy")
    assert narxsearch.resume(copy / "run").summary["tracking_uri"] == f"sqlite:///{copy}/mlflow.db"
    assert contents() == before

    moved = copy.rename(tmp_path / "moved")
    summary = narxsearch.resume(moved / "run", tracking_uri=moved / "new.db").summary
    assert summary["tracking_uri"] == logged_run(moved / "run")[0] == f"sqlite:///{moved}/new.db"
    assert logged(summary["tracking_uri"], summary["run_id"]) == ("FINISHED", list(range(summary["trials"])))
    assert (moved / "mlartifacts" / summary["run_id"] / "artifacts" / "report.html").exists()
    assert not copy.exists()


def test_a_users_sampler_and_family_are_given_anew(tmp_path):
    def layer(graph):
        return graph.layer(graph.taps)

    given = {"family": [layer], "sampler": RandomSampler(0)}
    place = {"out": tmp_path / "run", "tracking_uri": tmp_path / "mlflow.db", "workers": 1}
    narxsearch.Search(target="y", inputs="u", trials=2, method="sweep", **given, **place).run(plant())
    for family in (["narx"], ["own:layer"]):
        with pytest.raises(narxsearch.InputError, match="layer"):
            narxsearch.resume(tmp_path / "run", trials=1, family=family)
    assert narxsearch.resume(tmp_path / "run", trials=1, **given).trials["family"].tolist() == ["own:layer"] * 3


def test_a_budget_extends_a_finished_search(unbroken):
    before, trials = journal_steps(unbroken / "run"), len(journal_trials(unbroken / "run"))
    completed(unbroken, "resume", "run", "--budget", "1s")  # However slow the start, it is given a trial.
    after = journal_trials(unbroken / "run")
    assert len(after) > trials and journal_steps(unbroken / "run")[: len(before)] == before
    result = narxsearch.Result.read(unbroken / "run")
    assert result.summary["trials"] == len(after)
    assert sorted(map(str, (result.folder / "front").iterdir())) == sorted(result.front["model"])
    assert logged(unbroken) == ("FINISHED", list(range(len(after))))
