from collections import Counter
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "narxsearch"
MOST_FILES = 18


def test_no_folder_of_the_package_holds_over_18_files():
    files = (file for file in PACKAGE.rglob("*") if file.is_file() and "__pycache__" not in file.parts)
    counts = Counter(str(file.parent.relative_to(PACKAGE)) for file in files)
    assert counts["models"] > 1
    assert not {folder: count for folder, count in counts.items() if count > MOST_FILES}
