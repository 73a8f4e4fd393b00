"""What users copied from the first release, and wrote against it, works with today's package."""

import inspect
import json
import os
import re
import shutil
import subprocess
import sys
from operator import attrgetter
from pathlib import Path

import pytest
import yaml

import narxsearch
from narxsearch.cli.main import main

FILES = Path(__file__).parent / "user-files"
ROOT = FILES.parents[2]
INTERFACE = json.loads((FILES / "interface.json").read_text())


def test_the_old_cluster_file_sets_up_a_node_that_runs_the_old_script(tmp_path):
    """As `ray up` and `ray submit` do it, with tmp_path as the node's home."""
    config = yaml.safe_load((FILES / "cluster.yaml").read_text())
    for target, source in config["file_mounts"].items():
        copy = shutil.copytree if (ROOT / source).is_dir() else shutil.copy
        copy(ROOT / source, tmp_path / target.removeprefix("~/"))
    shutil.copy(FILES / "search.py", tmp_path)
    node = {"HOME": str(tmp_path), "PATH": f"{Path(sys.executable).parent}:{os.defpath}", "PIP_NO_INDEX": "1"}

    def shell(command):
        return subprocess.run(["bash", "-c", command], cwd=tmp_path, env=node, text=True, capture_output=True)

    for command in config["setup_commands"]:
        assert (done := shell(command)).returncode == 0, done.stdout + done.stderr
    imported = shell(". ~/.bashrc; python -c 'import narxsearch; print(narxsearch.__file__)'").stdout
    assert Path(imported.strip()).is_relative_to(tmp_path)
    # A wrong column ends the search once it has read the mounted data, before it would start Ray.
    done = shell(". ~/.bashrc; python ~/search.py data/sunspots.csv --target moonspots")
    assert done.returncode == 2 and "moonspots" in done.stderr and "sunspots" in done.stderr


@pytest.mark.parametrize("command", INTERFACE["flags"])
def test_a_command_keeps_its_flags(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert set(INTERFACE["flags"][command].split()) <= set(re.findall(r"--[a-z-]+", capsys.readouterr().out))


def test_search_keeps_its_keywords():
    assert set(INTERFACE["keywords"].split()) <= set(inspect.signature(narxsearch.Search).parameters)


@pytest.mark.parametrize("name", INTERFACE["arguments"])
def test_a_function_keeps_its_arguments_in_order(name):
    old = INTERFACE["arguments"][name].split()
    parameters = list(inspect.signature(attrgetter(name)(narxsearch)).parameters.values())
    assert [each.name for each in parameters[: len(old)]] == old
    assert all(each.default is not each.empty or each.kind is each.VAR_KEYWORD for each in parameters[len(old) :])
