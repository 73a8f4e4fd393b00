import ast
from pathlib import Path

import narxsearch

ROOT = Path(narxsearch.__file__).parent
ORDER = ["series", "models", "training", "evolution", "export", "report", "cluster", "tracking", "search", "cli"]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module


def test_imports_run_one_way():
    assert {path.parent.name for path in ROOT.glob("*/*.py")} == set(ORDER)
    backwards = [
        (str(path.relative_to(ROOT)), module)
        for rank, package in enumerate(ORDER)
        for path in (ROOT / package).glob("*.py")
        for module in imported(path)
        if module.removeprefix("narxsearch.").partition(".")[0] in ORDER[rank + 1 :]
    ]
    assert backwards == []


def test_evolution_knows_neither_ray_nor_mlflow():
    libraries = {module.partition(".")[0] for path in (ROOT / "evolution").glob("*.py") for module in imported(path)}
    assert "deap" in libraries and not libraries & {"ray", "mlflow"}
