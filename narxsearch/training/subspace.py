"""First weights for a state-space network, by predictor-based subspace identification (Chiuso, 2007)."""

from typing import NamedTuple

import numpy as np

from narxsearch.models.families.state_space import unit_roles
from narxsearch.models.graph import BIAS, Network, Tap
from narxsearch.models.wiring import readout_units, wired_channels
from narxsearch.training.training_set import TrainingSet

MOST_ROWS, MOST_REGRESSORS = 6000, 240
LARGEST_POLE = 0.9999


class Linear(NamedTuple):
    """x(t+1) = a x(t) + b u(t) + k e(t), y(t) = c x(t) + d u(t) + e(t); `states` is x along the rows."""

    a: np.ndarray
    b: np.ndarray
    k: np.ndarray
    c: np.ndarray
    d: np.ndarray
    states: np.ndarray


def identify(inputs: np.ndarray, targets: np.ndarray, rows: np.ndarray, order: int, past: int) -> Linear:
    """Fit an ARX model of `past` lags on these rows, and keep the `order` directions of its state that matter most."""
    both, count = np.vstack([inputs, targets]), len(targets)
    width = len(both)

    def lagged(at: np.ndarray) -> np.ndarray:
        return np.vstack([both[:, at - lag] for lag in range(1, past + 1)])

    earlier, now, measured = lagged(rows), inputs[:, rows], targets[:, rows]
    markov = _regression(np.vstack([earlier, now]), measured)[:, : past * width]
    ahead = np.zeros((past * count, past * width))
    for step in range(past):
        ahead[step * count : (step + 1) * count, : (past - step) * width] = markov[:, step * width :]
    strengths, directions = np.linalg.eigh(ahead @ (earlier @ earlier.T) @ ahead.T / len(rows))
    kept = np.maximum(strengths[-order:], 1e-14 * strengths[-1] + 1e-300)
    to_state = (directions[:, -order:] / np.sqrt(kept)).T @ ahead
    states = to_state @ earlier
    output = _regression(np.vstack([states, now]), measured)
    errors = measured - output @ np.vstack([states, now])
    moves = _regression(np.vstack([states, now, errors]), to_state @ lagged(rows + 1))
    a, b, k = np.split(moves, [order, order + len(inputs)], axis=1)
    return Linear(a, b, k, output[:, :order], output[:, order:], states)


def _regression(terms: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    products = terms @ terms.T
    return np.linalg.solve(products + np.diag(1e-9 * products.diagonal() + 1e-12), terms @ wanted.T).T


def modal(system: Linear) -> Linear:
    """Return the system with `a` in blocks [[σ, β], [γ, σ]], its poles inside the unit circle, and states of size 1."""
    poles, vectors = np.linalg.eig(system.a)
    real = sorted(np.flatnonzero(poles.imag == 0), key=lambda index: -poles[index].real)
    radii = np.abs(poles)
    poles = poles * np.minimum(1.0, np.minimum(1 / (radii + 1e-300), LARGEST_POLE) / (radii + 1e-300))
    columns, blocks = [], []
    for index in np.flatnonzero(poles.imag > 0):
        columns += [vectors[:, index].real, vectors[:, index].imag]
        blocks.append([[poles[index].real, poles[index].imag], [-poles[index].imag, poles[index].real]])
    vectors = vectors.real
    sizes = np.ones(len(poles))
    if real:
        whole = np.array([*columns, *vectors[:, real].T]).T
        sizes[real] = (np.linalg.pinv(whole) @ system.states).std(axis=1)[len(columns) :]
    for one, other in zip(real[::2], real[1::2], strict=False):
        left, right = vectors[:, one] * sizes[one], vectors[:, other] * sizes[other]
        mean, half = (poles[one] + poles[other]).real / 2, (poles[one] - poles[other]).real / 2
        columns += [left + right, left - right]
        blocks.append([[mean, half], [half, mean]])
    a = np.zeros_like(system.a)
    for place, block in enumerate(blocks):
        a[2 * place : 2 * place + 2, 2 * place : 2 * place + 2] = block
    if len(real) % 2:
        columns.append(vectors[:, real[-1]])
        a[-1, -1] = poles[real[-1]].real
    back = np.array(columns).T
    scales = (np.linalg.pinv(back) @ system.states).std(axis=1) + 1e-9
    back = back * scales
    to = np.linalg.pinv(back)
    return Linear(
        a * scales / scales[:, None], to @ system.b, to @ system.k, system.c @ back, system.d, to @ system.states
    )


def subspace_start(network: Network, training: TrainingSet) -> Network:
    """Return the network as the linear system that the rows suggest. Its hidden units keep their random weights, and
    start almost silent."""
    first, roles = network.first_unit, unit_roles(network)
    kinds = [kind for kind, _ in roles.values()]
    order = kinds.count("x")
    delays = {channel: int(lags[0]) for channel, lags in network.lags().items() if channel < network.first_target}
    taps = [Tap(channel, delay) for channel, delay in delays.items()]
    history = training.signals.history
    inputs = np.array([np.roll(history[channel], delay) for channel, delay in taps]).reshape(
        len(taps), history.shape[1]
    )
    targets, readouts = history[network.first_target : first], list(readout_units(network))
    for target, (readout, output) in enumerate(zip(readouts, network.outputs, strict=True)):
        if readout != output:  # The states predict what the output's fixed edges leave.
            fixed = [edge for edge in network.edges if edge.unit == output]
            carried = sum(e.weight * np.roll(history[e.source], int(e.delay)) for e in fixed if e.source < first)
            targets = targets.copy()
            targets[target] = (targets[target] - carried) / fixed[0].weight
    width = len(inputs) + len(targets)
    room = min(MOST_REGRESSORS, training.rows // 6) // width
    past = max(-(-order // len(targets)) + 1, min(max(3 * order, 12), room))
    rows = np.concatenate([np.arange(start + past + network.depth, stop) for start, stop in training.spans])
    if len(rows) <= order + width:
        return network.with_weights(0.1 * network.weights)
    rows = rows[:: 1 + len(rows) // MOST_ROWS]
    system = modal(identify(inputs, targets, rows, order, past))

    # What each unit or channel stands for in the linear system: a state, an input, an error or an output.
    roles |= {channel: ("u", place) for place, (channel, _) in enumerate(taps)}
    roles |= {channel: ("e", target) for channel, (target, _) in wired_channels(network, "error").items()}
    roles |= {first + unit: ("y", target) for target, unit in enumerate(readouts)}
    # The gains that are best one step ahead amplify noise, and start a free run badly. There, training finds them.
    gains = system.k * training.task.measured
    eye, filtered_after = np.eye(max(len(inputs), len(targets))), "z" in kinds
    matrices = {"xx": system.a, "zz": system.a, "ex": gains, "ux": system.b, "vx": system.b, "uv": eye, "wy": eye}
    matrices |= {"xy": system.c, "uy": system.d, "xw": system.c, "uw": system.d, "vy": system.d}
    if filtered_after:  # Which modes the network sees, and which it drives, is left to chance and training.
        mixing, driving = training.rng.normal(size=(2, len(targets), order))
        seen = system.c * (1 + mixing)
        sizes = np.sqrt(1 - np.minimum(np.abs(system.a).sum(axis=1) * 0.7, 0.99))
        matrices |= {"xw": seen / (seen @ system.states).std(axis=1)[:, None], "vz": (driving * sizes).T}
        matrices |= {"vy": 0 * eye, "zy": system.c}

    def start(source: int, unit: int, drawn: float) -> float:
        (kind, column), (into, row) = roles.get(source, ("h", 0)), roles.get(first + unit, ("h", 0))
        if into == "h":
            return drawn if source != BIAS else float(training.rng.normal(0, 0.5))
        if kind == "h":
            return 0.0 if source == BIAS else 0.003 * drawn
        return float(matrices[kind + into][row, column])

    return network.with_weights([start(edge.source, edge.unit, edge.weight) for edge in network.trained])
