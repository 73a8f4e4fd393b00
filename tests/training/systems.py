"""Small systems with known answers, and fits to them."""

import numpy as np

from narxsearch.evaluation.candidate import Candidate
from narxsearch.models.builder import taps_of
from narxsearch.models.ensemble import Ensemble, Origins
from narxsearch.models.families import FAMILIES, Layout
from narxsearch.series.recordings import Input, Recordings, Roles, Span
from narxsearch.training.settings import TrainingSettings
from narxsearch.training.trainers import fit
from tests.evaluation.plants import problem_on


def plant(rows=400, delay=1, noise=0.05, seed=0):
    """A white input, and y(t) = 0.5 y(t-1) + tanh(u(t-delay)) + noise."""
    rng = np.random.default_rng(seed)
    u, y = rng.normal(size=rows), noise * rng.normal(size=rows)
    for row in range(delay, rows):
        y[row] += 0.5 * y[row - 1] + np.tanh(u[row - delay])
    return u, y


def problem_of(u, y, horizon=1, spans=None, past=False):
    inputs, targets = np.reshape(u, (-1, np.shape(y)[-1])), np.atleast_2d(y)
    columns = tuple(Input(f"u{index}", past) for index in range(len(inputs)))
    roles = Roles(tuple(f"y{index}" for index in range(len(targets))), columns)
    return problem_on(roles, Recordings(inputs, targets, None, spans or (Span(0, targets.shape[1]),)), horizon)


def network_for(problem, family="narx", input_lags=(1,), **layout):
    inputs = len(problem.features)
    taps = tuple(taps_of(range(1, inputs + 1), input_lags))
    return FAMILIES[family].build(
        Layout(inputs, len(problem.targets), taps, free_run=not problem.task.measured, **layout)
    )


def training_on(problem, seed=0, spans=None, deadline=np.inf, starts=(), **settings):
    return Candidate(None, "none", TrainingSettings(**settings), seed, starts).training_set(
        problem, spans or problem.spans, 0, deadline
    )


def fitted(problem, first, **options):
    """From a bare network, or warm from an ensemble."""
    transforms, warm = problem.transforms["none"], isinstance(first, Ensemble)
    training = training_on(problem, starts=(first,) * warm, **options)
    return fit(first if warm else Ensemble.single(first, transforms), training, transforms)


def error_of(problem, ensemble, start=30):
    steps = problem.task.horizon or 50
    origin = np.arange(start, problem.rows - steps + 1)
    origins = Origins(np.zeros_like(origin), origin, origin + steps)
    return problem.relative_error(problem.raw_predictions(ensemble, origins), origins)


def response_delay(problem, ensemble):
    """The rows from a change of the input to its largest effect. Edges into and out of a unit may share that delay."""
    origins, nudged = Origins(*np.array([[0], [100], [115]])), problem.inputs.copy()
    nudged[0, 100] -= np.sign(nudged[0, 100])
    return np.abs(ensemble.predict(nudged, problem.targets, origins) - problem.predict(ensemble, origins)).argmax()
