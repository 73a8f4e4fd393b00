"""Files as each released format version wrote them. They are never edited: a new version adds a folder.

A folder is a run's folder, with what its models predicted at the time in MODEL-COMMAND.csv. Where the search read a
file, that is data.csv. Paths were made relative.
"""

import shutil
from pathlib import Path

import pytest

import narxsearch

HERE = Path(__file__).parent
CPI = Path(narxsearch.__file__).parent / "data" / "cpi.csv"
each_version = pytest.mark.parametrize("folder", sorted(HERE.glob("version-*")), ids=lambda folder: folder.name)


def data_of(folder):
    return folder / "data.csv" if (folder / "data.csv").exists() else CPI


def copied(folder, work):
    """Return a copy of the run in `work`, from where its data is found."""
    shutil.copy(data_of(folder), work)
    return shutil.copytree(folder, work / "run")
