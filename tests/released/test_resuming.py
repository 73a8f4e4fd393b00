import subprocess
import sys

import numpy as np

import narxsearch
from tests.released.versions import copied, each_version


@each_version
def test_a_released_run_resumes_with_further_trials(folder, tmp_path):
    copy = copied(folder, tmp_path)
    command = [sys.executable, "-m", "narxsearch", "resume", copy, "--trials", "4"]
    done = subprocess.run(command, cwd=tmp_path, text=True, capture_output=True, timeout=600)
    assert done.returncode == 0, done.stderr
    before, after = narxsearch.Result.read(folder), narxsearch.Result.read(copy)
    assert (copy / "journal.jsonl").read_bytes().startswith((folder / "journal.jsonl").read_bytes())
    trials = after.trials.set_index("trial")
    assert sorted(trials.index) == list(range(before.summary["trials"] + 4))
    assert "failed" not in set(trials["status"])
    earlier = before.front.set_index("trial")["validation_error"]
    np.testing.assert_allclose(trials.loc[earlier.index, "validation_error"], earlier, rtol=1e-5)
    assert after.summary["best"]["test_error"] < 1.5 * before.summary["best"]["test_error"]
