"""Standard errors of the parameters, by a sieve bootstrap (Bühlmann, 1997) with one Gauss-Newton step for a refit.

Noise with the residuals' own autocorrelation is added to the measured targets, so it reaches the estimate by every way
that the real noise did: through the errors, through the states that a warm-up leaves, and through windows that overlap.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.signal import lfilter

from narxsearch.models.engines.engine import KernelEngine
from narxsearch.models.engines.windows import CLOSED_FROM, SCORE_FROM, START, STOP, Signals, Windows
from narxsearch.models.families.family import PARAMETER
from narxsearch.models.graph import Network
from narxsearch.physics.equations import Parameter
from narxsearch.physics.expressions import NET
from narxsearch.physics.lowering import with_observer
from narxsearch.physics.pilot import parameter_values
from narxsearch.training.prior import Prior
from narxsearch.training.training_set import TrainingSet

# Draws are as many as fit in so many rows, within these limits.
DRAWN_ROWS, FEWEST_DRAWS, MOST_DRAWS = 1_000_000, 30, 200
LONGEST_NOISE_MEMORY = 30
# What the rows do not determine is taken to be uncertain by this many times its size.
VAGUE = 100.0
# Parameters cannot be told apart if each one's variance is this many times what it would be were all others known,
# its 95 % interval reaches 0, and their errors are at least this correlated.
INFLATION, CORRELATED = 100.0, 0.3
AT_BOUND = 1e-3  # of the start's distance from it
NUDGE = 1e-4


def parameter_table(
    given: Mapping[str, Parameter], network: Network, training: TrainingSet
) -> dict[str, dict[str, Any]]:
    """Return each parameter's value and standard error, and the others that the rows cannot tell it from."""
    network = with_observer(network, fixed=False)  # Its gains were estimated too.
    values, units = parameter_values(network), [network.units[edge.unit].name for edge in network.trained]
    names, weights = list(values), network.weights
    places = np.array([units.index(PARAMETER + name) for name in names], dtype=int)
    fitted, starts = np.array([*values.values()]), np.array([given[name].start for name in names])
    up, down = (np.array([*parameter_values(network.with_weights(weights + s)).values()]) for s in (NUDGE, -NUDGE))
    # In the user's units, since at a bound a weight no longer moves its parameter.
    sizes, stretch = np.maximum(np.abs(fitted), np.abs(starts)), np.ones(len(weights))
    sizes[sizes == 0] = 1.0
    with np.errstate(all="ignore"):
        stretch[places] = np.nan_to_num(sizes * 2 * NUDGE / (up - down), posinf=0, neginf=0)
        covariance, alone = _covariance(network, training, stretch, np.char.startswith(units, NET), places)
        errors = np.sqrt(covariance.diagonal()) * sizes
        tangled = (covariance.diagonal() > INFLATION * alone) & (2 * errors > np.abs(fitted))
        linked = np.abs(covariance) > CORRELATED * np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    table = {}
    for place, name in enumerate(names):
        start, *bounds = given[name]
        partners = np.flatnonzero(linked[place] & tangled & tangled[place])
        table[name] = {
            "value": values[name],
            "standard_error": float(errors[place]) if np.isfinite(errors[place]) else None,
            "determined": bool(not tangled[place] and errors[place] < sizes[place] * VAGUE / 10),
            "confounded_with": [names[other] for other in partners if other != place],
            "at_bound": any(abs(values[name] - bound) < AT_BOUND * abs(start - bound) for bound in bounds),
        }
    return table


def _covariance(
    network: Network, training: TrainingSet, stretch: np.ndarray, of_net: np.ndarray, places: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The covariance of the weights at `places`, and each one's variance were all other weights known.

    Each weight is measured in units of its `stretch`.
    """
    signals, windows, weights = training.signals, training.windows(network), network.weights
    engine = KernelEngine(network, signals)
    loss, gradient, hessian = engine.normal_equations(weights, windows)
    hessian = hessian * np.outer(stretch, stretch)
    if not np.isfinite(hessian).all():
        return np.full((len(places), len(places)), np.nan), np.full(len(places), np.nan)
    filters, shocks = _noise_model(_residuals(engine, windows), training.rows)
    moves = np.zeros((int(np.clip(DRAWN_ROWS // windows.scored, FEWEST_DRAWS, MOST_DRAWS)), len(weights)))
    for move in moves:
        drawn = shocks[:, training.rng.integers(shocks.shape[1], size=2 * len(signals.scale))]
        noise = np.array([lfilter([1.0], *pair)[len(signals.scale) :] for pair in zip(filters, drawn, strict=True)])
        engine.signals = _disturbed(signals, noise)
        move[:] = stretch * (engine.gradient(weights, windows)[1] - gradient)
    moves = moves[np.isfinite(moves).all(axis=1)]

    # A network's weights have the prior that trained them, so what it could take over from a parameter is in doubt.
    precision = Prior(network, training).precision * training.rows
    variances = np.where(of_net, 1 / (precision * network.targets + VAGUE**-2), VAGUE**2)
    penalty = loss / (training.rows * network.targets) / variances + 1e-12 * hessian.diagonal() + 1e-300
    spread = moves.T @ moves / len(moves) + np.diag(penalty**2 * variances)
    curvature = hessian + np.diag(penalty)
    scales = np.sqrt(np.outer(curvature.diagonal(), curvature.diagonal()))
    response = (np.linalg.inv(curvature / scales) / scales)[places]
    covariance = (moves @ response.T).T @ (moves @ response.T) / len(moves)
    covariance += (response * penalty) * variances @ (response * penalty).T
    return covariance, (spread.diagonal() / curvature.diagonal() / curvature.diagonal())[places]


def _disturbed(signals: Signals, noise: np.ndarray) -> Signals:
    history = signals.history.copy()
    history[-len(noise) :] += noise
    return signals._replace(history=history, actual=signals.actual + noise)


def _residuals(engine: KernelEngine, windows: Windows) -> np.ndarray:
    """[target, window, step] of the runs in closed loop, NaN wherever nothing was scored."""
    closed = windows.rows[CLOSED_FROM] < windows.rows[STOP]
    windows, network = windows.take(closed | ~closed.any()), engine.network
    rows = windows.rows[START, :, None] + np.arange(windows.steps)
    scored = (rows >= windows.rows[SCORE_FROM, :, None]) & (rows < windows.rows[STOP, :, None])
    estimates = engine.record(network.weights, windows, list(network.estimated))
    return np.where(scored, engine.signals.actual[:, rows * scored] - estimates, np.nan)


def _noise_model(residuals: np.ndarray, rows: int) -> tuple[list[np.ndarray], np.ndarray]:
    """Each target's autoregressive polynomial, and the shocks [target, row] that it leaves, which keep their rows."""
    filters, left = zip(*(_autoregression(runs, rows) for runs in residuals), strict=True)
    known = np.isfinite(left)
    shocks = np.where(known, left, 0.0)[:, known.any(axis=0)]
    shocks *= np.sqrt(shocks.shape[1] / known.sum(axis=(1, 2)).clip(1))[:, None]
    return list(filters), shocks - shocks.mean(axis=1, keepdims=True)


def _autoregression(runs: np.ndarray, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Burg's fit, which is always stable, of the order that Akaike's criterion chooses; and what it leaves."""
    forward = backward = runs
    count = min(rows, int(np.isfinite(runs).sum()))  # Windows that overlap hold the same noise.
    polynomial, criterion = np.ones(1), 0.0
    least, chosen = 0.0, (polynomial, forward)
    for _ in range(min(LONGEST_NOISE_MEMORY, runs.shape[1] // 4)):
        backward = np.pad(backward[:, :-1], ((0, 0), (1, 0)), constant_values=np.nan)
        if not (power := np.nansum(forward**2 + backward**2)) > 0:
            break
        reflection = -2 * np.nansum(forward * backward) / power
        forward, backward = forward + reflection * backward, backward + reflection * forward
        polynomial = np.r_[polynomial, 0] + reflection * np.r_[0, polynomial[::-1]]
        if (criterion := criterion + count * np.log(1 - reflection**2) + 2) < least:
            least, chosen = criterion, (polynomial, forward)
    return chosen
