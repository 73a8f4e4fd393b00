import numpy as np
import pytest

from narxsearch.models.engines.engine import KernelEngine
from narxsearch.training.optimisers import marquardt
from tests.training.systems import error_of, fitted, network_for, plant, problem_of


def test_a_sample_of_the_rows_for_the_curvature_reaches_the_same_error(monkeypatch):
    problem, rows, real = problem_of(*plant(12_000)), [], KernelEngine.normal_equations
    network = network_for(problem, hidden=(2,), linear_path=True)
    monkeypatch.setattr(KernelEngine, "normal_equations", lambda *args: rows.append(args[2].scored) or real(*args))
    sampled = error_of(problem, fitted(problem, network))
    assert max(rows) < 5000
    monkeypatch.setattr(marquardt, "FEWEST_ROWS", 10**9)
    assert sampled == pytest.approx(error_of(problem, fitted(problem, network)), rel=0.005)
    assert max(rows) > 11_000
    assert sampled == pytest.approx(0.05 / np.std(problem.targets), rel=0.03)
