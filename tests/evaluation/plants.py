"""A linear plant with a known answer, and problems made of it."""

from dataclasses import replace

import numpy as np
from scipy.signal import lfilter

from narxsearch.evaluation.problem import Problem
from narxsearch.evaluation.splitters import Splitter
from narxsearch.models.families import Layout
from narxsearch.models.graph import Tap
from narxsearch.series.features import choose_features
from narxsearch.series.recordings import Input, Recordings, Roles, Span
from narxsearch.series.series_table import SeriesTable, describe_series
from narxsearch.tasks.forecast import Forecast
from narxsearch.tasks.free_run import FreeRun

ARX = Layout(1, 1, (Tap(1, 3),), (1, 2), free_run=True)


def problem_on(roles, data, horizon, warmup=10):
    """One series' problem with its folds. A `horizon` of None is a free run."""
    task = Forecast(warmup, horizon) if horizon else FreeRun(warmup)
    columns = describe_series(Splitter(data, 0).as_series(data), 1, own_scale=False)
    table = SeriesTable({name: columns[name] for name in ("group", "naive_error", *["level", "reach"] * task.measured)})
    folds = task.folds(data, blocked=False)
    problem = Problem.of(roles, choose_features(roles, data), task, data, table)
    return replace(problem, **folds._asdict())


def problem_of(y, u=None, horizon=1, spans=None):
    roles = Roles(("y",), () if u is None else (Input("u"),))
    inputs = np.empty((0, len(y))) if u is None else u[None]
    return problem_on(roles, Recordings(inputs, y[None], None, spans or (Span(0, len(y)),)), horizon)


def plant(rows=600, noise=0.0):
    """y(t) = 1.5 y(t-1) - 0.7 y(t-2) + u(t-3), measured with noise."""
    u, error = np.random.default_rng(0).normal(size=(2, rows))
    return lfilter([0, 0, 0, 1], [1, -1.5, 0.7], u) + noise * error, u


def feedback(ensemble):
    return [edge.weight for edge in ensemble.members[0].network.edges if edge.source == 2]
