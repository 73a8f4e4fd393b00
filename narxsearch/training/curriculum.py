"""From first weights to the user's task, through windows that grow."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from narxsearch.models.families.family import GIVEN
from narxsearch.models.graph import Network
from narxsearch.models.initialisers import initialised
from narxsearch.models.wiring import readout_units
from narxsearch.tasks.task import estimates_state
from narxsearch.training.objective import Objective
from narxsearch.training.prior import linear_path, physical_parameters
from narxsearch.training.signs.fitting import signed_start
from narxsearch.training.subspace import subspace_start
from narxsearch.training.training_set import TrainingSet

Optimiser = Callable[[Objective, np.ndarray, int], np.ndarray]
GROWTH = 6
EARLY_ROWS = 4000
SHORTEST_STATE_WINDOW = 10
# Adam's small steps cannot undo the huge weights of a fit to collinear taps. So its start is shrunk, as if so many
# more rows showed no effect.
ADAM_RIDGE_ROWS = 30
# Around a given start: the spread of the parameters' weights, and the factor on the edges out of hidden units.
GIVEN_SCATTER, GIVEN_QUIET = 0.5, 0.03


def through_windows(optimise: Optimiser, network: Network, training: TrainingSet) -> Network:
    """Train the network one step ahead, where errors are smooth in the weights, and then on ever longer windows."""
    settings = training.settings
    if not network.trained:
        return network
    given = settings.start == GIVEN and not training.warm
    if not training.warm:
        network = first_weights(network, training)
        network = signed_start(network, training.signs) if training.signs else network
    observed = not training.task.measured and estimates_state(network)
    weights = network.weights
    if not training.warm or not _runs(network, training):
        lengths = window_lengths(settings.window)[:-1]
        if not lengths and min(training.rows, settings.rows) > 2 * EARLY_ROWS:
            lengths = [1]
        if observed:  # Its start is near the optimum of short windows already, and those would only fit its gains.
            lengths = [length for length in lengths if length >= SHORTEST_STATE_WINDOW][-1:]
        for stage, length in enumerate(lengths):
            early = training.part(1 / (len(lengths) - stage + 2))
            shape = training.task.open_loop(network) if length == 1 else network
            objective = Objective(shape, early, early.windows(shape, length, min(settings.rows, EARLY_ROWS)))
            weights = optimise(objective, weights, math.ceil(settings.iterations / (2 if stage == 0 else 4)))
            training = replace(training, warm=True)
    objective = Objective(network, training, training.windows(network))
    weights = optimise(objective, weights, settings.iterations)
    if given and not objective.value(weights) <= objective.value(np.zeros_like(weights)):
        weights = optimise(objective, np.zeros_like(weights), settings.iterations)
    return network.with_weights(weights)


def window_lengths(last: int) -> list[int]:
    """Return the lengths of the stages, which grow evenly in the logarithm from 1 to `last`."""
    stages = math.ceil(math.log(last, GROWTH) - 1e-9)
    return [round(last ** (stage / stages)) for stage in range(stages)] + [last]


def _runs(network: Network, training: TrainingSet) -> bool:
    """Whether inherited weights are near enough to the task to skip the short windows."""
    if training.settings.window == 1:
        return True
    windows = training.windows(network, rows=min(training.settings.rows, EARLY_ROWS))
    return training.engine(network).loss(network.weights, windows) < windows.scored * network.targets


def first_weights(network: Network, training: TrainingSet) -> Network:
    """Return the network with its starting weights: any linear path or states fitted, and hidden units small."""
    network = initialised(network, training.settings.initialiser, training.rng)
    if training.settings.start == "subspace":
        return subspace_start(network, training)
    if training.settings.start == GIVEN:
        return _near_given(network, training.rng)
    weights, linear = network.weights, linear_path(network)
    looped = np.array([edge.delay > 0 and edge.source >= network.first_unit for edge in network.trained])
    weights[looped] /= 2
    if linear.sum() <= network.targets and network.hidden:
        return network.with_weights(weights)
    readout = set(readout_units(network))
    from_hidden = ~linear & np.array([edge.unit in readout for edge in network.trained])
    shape = training.task.open_loop(network).with_weights(np.where(linear | from_hidden, 0.0, weights))
    silent = iter(~linear)
    straight = shape.with_edges(edge for edge in shape.edges if edge.fixed or not next(silent)).trimmed()
    objective = Objective(straight, training, training.windows(straight, 1, EARLY_ROWS))
    start = straight.weights
    before = objective.engine.loss(start, objective.windows)
    _, gradient, hessian = objective.engine.normal_equations(start, objective.windows)
    ridge = 1e-9 * hessian.diagonal().max() + 1e-300
    if training.settings.trainer == "adam":
        ridge += ADAM_RIDGE_ROWS * before / objective.windows.scored
    fitted = -np.linalg.solve(hessian + ridge * np.eye(len(start)), gradient)
    # Terms that feed back make the fit nonlinear, and then a full step may overshoot.
    for _ in range(8):
        if (after := objective.engine.loss(fitted, objective.windows)) <= before:
            break
        fitted /= 2
    else:
        fitted, after = start, before
    weights[linear] = fitted
    weights[from_hidden] *= 0.5 * np.sqrt(after / (before + 1e-300))
    return network.with_weights(weights)


def _near_given(network: Network, rng: np.random.Generator) -> Network:
    """The given fit with hidden units that are almost silent; or, if it trains none, with other parameters."""
    inner = np.array([network.units[edge.unit].activation != "linear" for edge in network.trained])
    if not inner.any():
        return network.with_weights(physical_parameters(network) * rng.normal(0, GIVEN_SCATTER, len(inner)))
    hidden = {network.first_unit + edge.unit for edge, within in zip(network.trained, inner, strict=True) if within}
    out = np.array([edge.source in hidden for edge in network.trained])
    return network.with_weights(network.weights * np.where(inner, 1.0, GIVEN_QUIET * out))
