from copy import deepcopy
from dataclasses import replace
from pathlib import Path

import pytest

from narxsearch import InputError, Result
from narxsearch.cli.summary import print_summary

RELEASED = Result.read(Path(__file__).parents[1] / "released" / "version-1")


def printed(capsys, best=(), scores=(), **changes):
    summary = deepcopy(RELEASED.summary) | changes
    summary["best"].update(best)
    summary["best"]["test"]["cpi"].update(scores)
    print_summary(replace(RELEASED, summary=summary))
    return " ".join(capsys.readouterr().out.split())


def test_the_first_releases_result_is_summed_up_and_displayed(capsys):
    text = printed(capsys)
    # 31 of its 81 forecasts were too low, on 29 test rows.
    assert "RMSE MAE MAPE % too low % best 35 0.002498 0.00212 206.4 38 " in text
    assert not any(words in text for words in ("biased low", "fit %", "expect", "They ran"))
    html = RELEASED._repr_html_()
    assert all(part in html for part in ("<table>", "data:image/png", ">0.002498<", "8.22 % less error"))
    points = [tuple(point) for line in RELEASED.plot().axes[0].lines for point in line.get_xydata()]
    assert (35, RELEASED.summary["best"]["validation_error"]) in points


def test_the_summary_says_why_best_may_look_worse_than_minimal(capsys):
    assert "biased low by having been selected" in printed(capsys, best={"validation_error": 1.1})


def test_the_chosen_metric_leads_and_the_expected_error_is_promised(capsys):
    text = printed(capsys, {"expected_error": 1.25}, {"mase": 0.5}, metric="mase")
    assert "weights MASE RMSE MAE MAPE % too low % best 35 0.5 0.002498" in text
    assert "expect an error of about 1.25" in text


def test_a_free_run_gives_its_fit(capsys):
    assert "fit % too low % best 35 0.002498 0.00212 206.4 91.5 " in printed(capsys, scores={"fit": 91.5}, horizon=None)


def test_hosts_are_named_and_so_are_workers_that_did_not_join(capsys):
    text = printed(capsys, trials=1, hosts={"a": 2, "b": 4}, absent_workers=["worker-c"])
    assert text.startswith("1 trial in ")
    assert "They ran on b (4), a (2). Listed workers that did not join: worker-c." in text


def test_a_folder_without_a_result_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"best\.json"):
        Result.read(tmp_path)
