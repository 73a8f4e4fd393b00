"""Runs the tutorial, puts its pictures in docs/images, and prints its output: `python -m docs.tools.pictures`."""

import shutil
import tempfile
from pathlib import Path

from docs.tools.pages import ROOT, run_page

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as work:
        for code, printed in run_page(ROOT / "docs" / "tutorial.md", Path(work)).items():
            print(code, printed, sep="\n")
        for picture in Path(work, "runs").glob("*.png"):
            shutil.copy(picture, ROOT / "docs" / "images" / f"tutorial-{picture.name}")
