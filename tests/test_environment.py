import os
import subprocess
import sys

import pytest

from narxsearch.environment import python_path

MODULE = """
import os, subprocess, sys
from numba import njit
from narxsearch.environment import numba_can_cache

@njit(cache=numba_can_cache(lambda: None))
def double(x):
    return 2 * x

print(double(21), sum(double.stats.cache_hits.values()), flush=True)
if sys.argv[1:]:
    subprocess.run([sys.executable, __file__], check=True)
"""


@pytest.mark.parametrize("writable", [True, False])
def test_a_compiled_function_runs_and_is_shared_with_workers_where_nothing_is_writable(tmp_path, writable):
    (tmp_path / "module.py").write_text(MODULE)
    (tmp_path / "tmp").mkdir()
    # Permissions do not stop root, but a file where a folder belongs does.
    (tmp_path / "home").touch()
    if not writable:
        (tmp_path / "__pycache__").touch()
    variables = {name: value for name, value in os.environ.items() if not name.startswith(("NUMBA_", "XDG_"))}
    variables |= {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path / "tmp"), **python_path()}
    command = [sys.executable, tmp_path / "module.py", "with a worker"]
    done = subprocess.run(command, env=variables, capture_output=True, text=True)
    assert done.stdout == "42 0\n42 1\n", done.stderr
    assert done.stderr.count("NUMBA_CACHE_DIR") == (not writable)
    assert not list((tmp_path / "tmp").iterdir())
