import pytest

from narxsearch.tracking import versions
from narxsearch.tracking.search_log import SearchLog
from narxsearch.tracking.uri import uri_of_file
from tests.tracking.helpers import children, history, numbers, trial

STOPPED = {"status": "stopped", "reason": "behind", "validation_error": None}


def step(number, rung, curve=(), delays="u: 1", **changes):
    record = {"rung": rung, "proposer": "sampler", "seconds": 1.0 + rung, "curves": {"training_error": list(curve)}}
    return trial(number, **record | {"params": {"delays": delays}} | changes)


RECORDS = [
    step(0, 0, [9, 8], **STOPPED),
    step(1, 0, [5, 4], **STOPPED),
    step(0, 1, [9, 8, 7], "u: 2", validation_error=0.25),
    step(2, 0, validation_error=0.375),
    step(1, 1, [3], status="failed", reason="diverged", validation_error=None, seconds=1.0),
    step(0, 2, [9, 8, 7, 6], "u: 3", validation_error=0.5, weights=7),
]


@pytest.fixture(params=["shortcut", "public"])
def open_log(request, tmp_path, monkeypatch):
    if request.param == "public":
        monkeypatch.setattr(versions, "TESTED", set())
    return lambda search: SearchLog(uri_of_file(tmp_path / "mlflow.db"), "narxsearch", search, search, {}, {})


def check(log):
    client = log.client
    runs = best, failed, _ = children(client, log.run_id)
    assert numbers(runs) == [0, 1, 2]
    assert (best.info.run_name, best.info.status) == ("0 sweep narx, 7 weights", "FINISHED")
    assert best.info.end_time - best.info.start_time == 3000
    assert (best.data.tags["status"], best.data.tags["reason"]) == ("ok", "")
    assert (best.data.params["proposer"], best.data.params["delays"]) == ("sampler", "u: 1")
    assert best.data.tags["continued.delays"] == "u: 3"
    assert {"rung": 2, "seconds": 3, "validation_error": 0.5, "training_error": 6}.items() <= best.data.metrics.items()
    assert history(client, best, "validation_error") == [(1, 0.25), (2, 0.5)]
    assert history(client, best, "training_error") == [(0, 9), (1, 8), (2, 7), (3, 6)]
    assert (failed.info.run_name, failed.info.status) == ("1 sweep narx, 11 weights (failed)", "FAILED")
    assert history(client, failed, "training_error") == [(0, 5), (1, 4), (2, 3)]
    parent = client.get_run(log.run_id)
    assert parent.data.metrics == {"best_trial_validation_error": 0.375, "best_trial_weights": 12}
    assert history(client, parent, "best_trial_validation_error") == [(2, 0.25), (3, 0.375)]


@pytest.mark.oldest
def test_a_batch_writes_a_continued_trial_once(open_log):
    log = open_log("batch")
    assert len(list(log.add(RECORDS))) <= 3
    check(log)


@pytest.mark.oldest
def test_a_log_that_starts_afresh_after_every_record_never_goes_back(open_log):
    for known in range(len(RECORDS) + 1):
        log = open_log("resumed")
        writes = [len(list(log.add([record]))) for record in RECORDS[:known]]
        assert writes == [0] * (known - 1) + [1] * (known > 0)
    check(log)


def test_a_step_that_was_broken_off_before_its_end_time_is_completed(open_log):
    log = open_log("broken")
    list(log.add(RECORDS[:-1]))
    before = children(log.client, log.run_id)[0].info
    list(log.add(RECORDS[-1:]))
    log.client.set_terminated(before.run_id, before.status, before.end_time)
    log = open_log("broken")
    list(log.add(RECORDS))
    check(log)
