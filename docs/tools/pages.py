"""Runs the code blocks of a page as a reader would in a clone."""

import os
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).absolute().parents[2]
BLOCK = re.compile(r"^```(sh|python|c)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def run_page(page: Path, work: Path) -> dict[str, str]:
    """Run the page's blocks in order in the empty folder `work`, and return what each printed, by its code.

    A C block is saved under the name in its first line. `make` only checks that it knows its target.
    """
    for name in ("narxsearch", "Makefile", "pyproject.toml", "constraints.txt"):
        (work / name).symlink_to(ROOT / name)
    variables = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "MAKEFLAGS": "n"}
    printed = {}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "c":
            (work / code.splitlines()[0].removeprefix("// ")).write_text(code)
            continue
        command = ["bash", "-eo", "pipefail", "-c"] if language == "sh" else [sys.executable, "-c"]
        done = subprocess.run([*command, code], cwd=work, env=variables, text=True, capture_output=True, timeout=900)
        if done.returncode:
            raise RuntimeError(f"{page.name}: status {done.returncode} from\n{code}\n{done.stderr}")
        printed[code] = done.stdout
    return printed
