"""The pilot fit: the physics alone, from several starts. It settles all that the shape of the graph depends on."""

import logging
from dataclasses import replace

import numpy as np

from narxsearch.models.engines.engine import KernelEngine
from narxsearch.models.engines.windows import LANES, SCORE_FROM, START, STOP, Signals, Windows
from narxsearch.models.graph import Network
from narxsearch.physics.equations import MAX_SUBSTEPS
from narxsearch.physics.expressions import NET
from narxsearch.physics.lowering import FIRST, GAIN, MODELLED, STATE, VALUE, Estimate, Plant, channels_named, lowered
from narxsearch.training.curriculum import EARLY_ROWS, SHORTEST_STATE_WINDOW, window_lengths
from narxsearch.training.objective import Objective
from narxsearch.training.optimisers.marquardt import levenberg_marquardt
from narxsearch.training.training_set import TrainingSet

log = logging.getLogger("narxsearch")
# Further starts lie about this far from the user's, in the logarithm.
STARTS, SCATTER = 8, 1.0
ITERATIONS = 25
# Sub-steps are doubled while that changes a run by more than this share of its error, and this share of the spread.
STEP_ERROR, EXACT = 0.03, 1e-5
MAX_UNITS = 4000
# The first gains are those of a Kalman filter that forgets at this rate.
FORGETTING = 0.7
# A network's output of 1 moves the run by this many times what the physics misses.
NET_REACH = 10.0


def pilot_fit(plant: Plant, training: TrainingSet) -> Estimate:
    """Return the best estimate from the user's start, and from as many others around it as half the time allows."""
    starting = training.part(0.5)
    pilot, last = _Pilot(plant, training), training.settings.window
    early = [length for length in window_lengths(min(last, training.task.usual_window)) if length > 1]
    short = pilot.windows(min(SHORTEST_STATE_WINDOW, last))
    stages = [pilot.windows(length) for length in early[-2:]] or [short]
    with np.errstate(all="ignore"):
        given, fits = pilot.stepped(guess(plant), short), list[tuple[float, Estimate]]()
        for start in range(STARTS):
            if fits and starting.out_of_time():
                break
            estimate = pilot.with_gains(pilot.scattered(given) if start else given)
            for windows in stages:
                estimate, loss = pilot.fitted(estimate, windows)
            fits.append((loss, estimate))
        best, windows = min(fits, key=lambda fit: fit[0])[1], pilot.windows(last)
        while True:
            best = pilot.fitted(pilot.rescaled(best), windows)[0]
            finer = pilot.stepped(best, windows, warn=True)
            if finer.substeps == best.substeps or training.out_of_time():
                return pilot.with_ranges(finer, windows) if plant.equations.has_net else finer
            best = finer


def guess(plant: Plant) -> Estimate:
    """Return the user's starts. A state that is measured has its target's mean, and follows it."""
    equations, targets = plant.equations, len(plant.transforms)
    first = np.array([1.0 if state.start is None else state.start for state in equations.states.values()])
    scales, gains = np.where(first == 0, 1.0, np.abs(first)), np.zeros((len(first), 2 * targets))
    for target, (output, transform) in enumerate(zip(equations.outputs.values(), plant.transforms, strict=True)):
        if state := equations.states.get(output.tree.name):
            place = list(equations.states).index(output.tree.name)
            first[place], scales[place] = transform.mean if state.start is None else state.start, transform.scale
            gains[place] = 0.0
            gains[place, [target, targets + target]] = transform.scale / 2, transform.scale
    starts = {name: parameter.start for name, parameter in equations.parameters.items()}
    return Estimate(starts, first, scales, gains, equations.substeps or 1)


def parameter_values(network: Network) -> dict[str, float]:
    """Return the parameters of a lowered graph, in the user's units."""
    channels = channels_named(network, VALUE)
    signals = Signals.of(np.zeros((network.inputs, 1)), *np.zeros((2, network.targets, 1)))
    values = KernelEngine(network, signals).record(network.weights, Windows(0, 0, 0, 0, 1), list(channels.values()))
    return dict(zip(channels, values.ravel().tolist(), strict=True))


def scored_values(network: Network, signals: Signals, windows: Windows, channels: list[int]) -> np.ndarray:
    """Return [channel, value]: the channels in the windows' scored rows."""
    rows = windows.rows[START, :, None] + np.arange(windows.steps)
    scored = (rows >= windows.rows[SCORE_FROM, :, None]) & (rows < windows.rows[STOP, :, None])
    return np.asarray(KernelEngine(network, signals).record(network.weights, windows, channels)[:, scored])


class _Pilot:
    def __init__(self, plant: Plant, training: TrainingSet) -> None:
        self.plant, self.training, self.names = plant, training, list(plant.equations.states)
        self._shape = lowered(plant, guess(plant))
        first, stop = np.array(sorted(training.spans, key=lambda span: -span.rows)[:LANES]).T
        stop = np.minimum(stop, first + EARLY_ROWS)
        self._measured = Windows(first, first + 1, stop, first + 1 + (stop - first) // 10, stop)

    def windows(self, length: int) -> Windows:
        """Their warm-ups are cut by up to half, or the gains would learn an error that passes 0 just as one ends."""
        first, start, closed_from, score_from, stop = self.training.windows(self._shape, length, EARLY_ROWS).rows
        cut = ((score_from - start) * self.training.rng.uniform(0, 0.5, len(start))).astype(int)
        return Windows(first, start + cut, closed_from, score_from, stop)

    def _error(self, network: Network, windows: Windows) -> float:
        loss = self.training.engine(network).loss(network.weights, windows)
        return float(np.sqrt(loss / max(windows.scored, 1) / network.targets))

    def _estimate(self, estimate: Estimate, network: Network) -> Estimate:
        """The estimate with the changes that the network's weights hold."""
        first, gains, gain_scales = estimate.first.copy(), estimate.gains.copy(), estimate.gain_scales
        for place, name in enumerate(self.names):
            into = {
                prefix: [edge.weight for edge in network.trained if network.units[edge.unit].name == prefix + name]
                for prefix in (FIRST, GAIN)
            }
            first[place] += estimate.scales[place] * sum(into[FIRST])
            gains[place] += gain_scales[place] * np.array(into[GAIN] or 0.0)
        return replace(estimate, parameters=estimate.parameters | parameter_values(network), first=first, gains=gains)

    def fitted(self, estimate: Estimate, windows: Windows) -> tuple[Estimate, float]:
        network = lowered(self.plant, estimate)
        objective = Objective(network, self.training, windows)
        network = network.with_weights(levenberg_marquardt(objective, network.weights, ITERATIONS))
        error = self._error(network, windows)
        return (self._estimate(estimate, network), error) if np.isfinite(error) else (estimate, np.inf)

    def scattered(self, estimate: Estimate) -> Estimate:
        """Another start. Each parameter moves by a factor in its distance from its bounds, or else from 0."""
        parameters = {}
        for name, (start, low, high) in self.plant.equations.parameters.items():
            factor = float(np.exp(SCATTER * self.training.rng.normal()))
            anchor = low if np.isfinite(low) else high if np.isfinite(high) else 0.0
            distance = (start - anchor) * factor
            if 0 < high - low < np.inf:
                distance *= (high - low) / (distance + high - start)
            parameters[name] = anchor + distance
        return replace(estimate, parameters=parameters)

    def rescaled(self, estimate: Estimate, centred: bool = False) -> Estimate:
        """The estimate with the spread that its states have along the measured rows, and if asked their mean."""
        network, first, scales = lowered(self.plant, estimate), estimate.first.copy(), estimate.scales.copy()
        channels = channels_named(network, STATE)
        runs = scored_values(network, self.training.signals, self._measured, list(channels.values()))
        for name, run in zip(channels, runs, strict=True):
            place = self.names.index(name)
            if EXACT < run.std() < np.inf:
                first[place] += scales[place] * run.mean() * (centred and self.training.task.warmup > 0)
                scales[place] *= run.std()
        return replace(estimate, first=first, scales=scales)

    def with_gains(self, estimate: Estimate) -> Estimate:
        """The estimate with a Kalman filter's gains about its mean state. No state's doubt may pass its spread."""
        estimate = self.rescaled(estimate, centred=True)
        network = lowered(self.plant, estimate)
        transition, observation = self._linearised(network)
        noise = (self._error(network, self._measured) + EXACT) ** 2 * np.eye(network.targets)
        if not np.isfinite(transition.sum() + observation.sum() + noise.sum()):
            return estimate
        covariance = identity = np.eye(len(self.names))
        gains = []
        for _ in range(max(self.training.task.warmup, 1)):
            gains.append(covariance @ observation.T @ np.linalg.pinv(observation @ covariance @ observation.T + noise))
            covariance = transition @ (identity - gains[-1] @ observation) @ covariance @ transition.T / FORGETTING
            if not np.isfinite(covariance).all():
                return estimate
            variances, axes = np.linalg.eigh(covariance)
            covariance = axes * variances.clip(0, 1) @ axes.T
        return replace(estimate, gains=estimate.scales[:, None] * np.hstack([gains[-1], gains[0]]))

    def _linearised(self, network: Network) -> tuple[np.ndarray, np.ndarray]:
        """A and C of the scaled states, from one step on each side of the first state. Secants pass over kinks."""
        states, count = channels_named(network, STATE), len(self.names)
        places, rows = [self.names.index(name) for name in states], 1 + np.arange(2 * len(states))
        history = np.zeros((network.channels, len(rows) + 1))
        history[0] = 1.0
        history[list(states.values()), :-1] = np.kron([0.5, -0.5], np.eye(len(states)))
        engine = KernelEngine(network, Signals(history, history[network.first_target : network.first_unit], history[0]))
        channels = [*states.values(), *channels_named(network, MODELLED).values()]
        after = engine.record(network.weights, Windows(0, rows, rows, rows, rows + 1), channels)[:, :, 0]
        slopes = np.nan_to_num(after[:, : len(states)] - after[:, len(states) :], posinf=0, neginf=0)
        transition, observation = np.zeros((count, count)), np.zeros((network.targets, count))
        transition[np.ix_(places, places)] = slopes[: len(states)]
        observation[:, places] = slopes[len(states) :] @ np.linalg.pinv(slopes[: len(states)], 1e-6)
        return transition, observation

    def stepped(self, estimate: Estimate, windows: Windows, warn: bool = False) -> Estimate:
        """The estimate with as many sub-steps as its runs need. One whose runs always diverge keeps its own."""
        if self.plant.equations.substeps:
            return estimate
        substeps, network = estimate.substeps, lowered(self.plant, estimate)
        coarse = scored_values(network, self.training.signals, windows, list(network.estimated))
        while 2 * substeps <= MAX_SUBSTEPS and 2 * len(network.units) <= MAX_UNITS:
            network = lowered(self.plant, replace(estimate, substeps=2 * substeps))
            fine = scored_values(network, self.training.signals, windows, list(network.estimated))
            if np.sqrt(np.mean((fine - coarse) ** 2)) <= STEP_ERROR * min(self._error(network, windows), 1) + EXACT:
                return replace(estimate, substeps=substeps)
            substeps, coarse = 2 * substeps, fine
        if not self._error(network, windows) < 1 / EXACT:
            return estimate
        if warn and substeps == estimate.substeps:
            log.warning(f"The equations may need more Runge-Kutta steps a row than the {substeps} that they can have.")
        return replace(estimate, substeps=substeps)

    def with_ranges(self, estimate: Estimate, windows: Windows) -> Estimate:
        """The estimate with the range of what each network reads, and of what it has to give."""
        network, ranges = lowered(self.plant, estimate, ()), {}
        channels = channels_named(network, NET)
        runs = scored_values(network, self.training.signals, windows, list(channels.values()))
        effects = self.training.engine(network).normal_equations(network.weights, windows)[2].diagonal()
        offsets = {
            network.first_unit + e.unit: effect
            for e, effect in zip(network.trained, effects, strict=True)
            if not e.source
        }
        wanted = min(NET_REACH * self._error(network, windows) + EXACT, 1.0)
        for (name, channel), run in zip(channels.items(), runs, strict=True):
            scale = wanted * np.sqrt(windows.scored / offsets[channel]) if channel in offsets else run.std()
            if 0 < scale < np.inf:
                ranges[NET + name] = (float(run.mean()), float(scale))
        return replace(estimate, ranges=ranges)
