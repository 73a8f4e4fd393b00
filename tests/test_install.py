"""Installs into new environments, which borrow this one's dependencies so that nothing is downloaded."""

import ast
import os
import shutil
import site
import subprocess
import sys
import tomllib
import venv
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]
PIP_FLAGS = ["--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir", "--disable-pip-version-check"]


def run(*command, cwd):
    variables = {name: value for name, value in os.environ.items() if not name.startswith(("PYTHONPATH", "GIT_"))}
    done = subprocess.run(command, cwd=cwd, env=variables, text=True, capture_output=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def source(tmp_path):
    """What a commit of the working tree would hold. Building in the checkout would leave files in it."""
    if not shutil.which("git") or not (ROOT / ".git").exists():
        pytest.skip("needs git and a git checkout")
    names = run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT).split("\0")
    for name in names:
        if (ROOT / name).is_file():
            (tmp_path / "source" / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, tmp_path / "source" / name)
    return tmp_path / "source"


def wheel(source):
    run(sys.executable, "-m", "build", "--no-isolation", cwd=source)  # by way of the sdist, as for a release
    return next(source.glob("dist/*.whl"))


def git_url(source):
    settings = ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
    for command in (["init"], ["add", "."], ["commit", "--no-verify", "-m", "The working tree"]):
        run("git", *settings, *command, cwd=source)
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize("origin", [wheel, git_url])
def test_the_example_runs_from_a_new_install(origin, source, tmp_path):
    home, work = tmp_path / "environment", tmp_path / "work"
    work.mkdir()
    venv.create(home, symlinks=True)
    python, narxsearch = home / "bin" / "python", home / "bin" / "narxsearch"
    packages = next(home.glob("lib/python*/site-packages"))
    # A folder named in a .pth file does not have its own .pth files read, so an editable narxsearch stays out.
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()) + "\n")
    run(python, "-m", "pip", "install", "--ignore-installed", *PIP_FLAGS, origin(source), cwd=work)

    imported = run(python, "-c", "import narxsearch; print(narxsearch.__file__)", cwd=work)
    assert Path(imported.strip()).parent.samefile(packages / "narxsearch")
    for file in (source / "narxsearch").rglob("*"):
        assert file.name == "__pycache__" or (packages / file.relative_to(source)).exists()
    shutil.rmtree(source)
    if origin is git_url:  # The files are the wheel's, so one search serves both.
        assert "search" in run(narxsearch, "--help", cwd=work)
        return

    assert "2009" in run(narxsearch, "search", "--trials", "4", "--workers", "1", "--out", "run", cwd=work)
    assert "Error against size" in (work / "run" / "report.html").read_text("utf-8")
    run(narxsearch, "export", "run/minimal.json", "--format", "python", "--out", "sunspots.py", cwd=work)
    stepping = "import sunspots; m = sunspots.Model(); print([m.step([], [50.0]) for _ in range(60)][-1][0])"
    assert 10 < float(run(python, "-S", "-c", stepping, cwd=work)) < 150


def test_every_import_is_a_declared_dependency():
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    names = {canonicalize_name(Requirement(line).name) for line in declared}
    imported = set()
    for file in (ROOT / "narxsearch").rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.partition(".")[0])
    imported.discard("IPython")  # Imported only in a notebook, which has it.
    others, homes = imported - sys.stdlib_module_names - {"narxsearch"}, packages_distributions()
    assert "numpy" in others
    undeclared = [module for module in others if not names & set(map(canonicalize_name, homes.get(module, [])))]
    assert not undeclared, f"pyproject.toml lacks {', '.join(sorted(undeclared))}"
