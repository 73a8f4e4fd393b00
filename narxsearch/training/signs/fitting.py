"""Any fit, made to keep to the signs: a forecast by its effects, and a free run by bounds on its weights."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from narxsearch.models.ensemble import Ensemble
from narxsearch.models.graph import Edge, Network, Unit
from narxsearch.series.signs import Signs
from narxsearch.training.prior import linear_path
from narxsearch.training.signs.bounds import orientable, weight_bounds
from narxsearch.training.signs.effects import blind_to, effect_values, with_effects, without_effects
from narxsearch.training.signs.regression import fitted_effects
from narxsearch.training.training_set import TrainingSet

Fit = Callable[[Ensemble, TrainingSet], Ensemble]
# Where the pole of an input's lag starts. From a random one, the lag is too like the input to be taken up.
LAG_POLE = 0.8


def keeping_signs(fit: Fit, start: Ensemble, training: TrainingSet) -> Ensemble:
    """Return the fit, in which no signed input can move its target the other way."""
    return (_by_effects if training.task.measured else _by_bounds)(fit, start, training)


def _changed(ensemble: Ensemble, change: Callable[[Network], Network]) -> Ensemble:
    return replace(ensemble, members=tuple(replace(each, network=change(each.network)) for each in ensemble.members))


def _by_effects(fit: Fit, start: Ensemble, training: TrainingSet) -> Ensemble:
    """A forecaster needs edges of both signs to follow its level and seasons, so bounds would cripple it."""
    signs, signals, settings = training.signs, training.signals, training.settings
    blind, first = _changed(start, lambda network: blind_to(network, signs)), start.members[0].network.first_target
    steps = training.task.steps if settings.strategy == "direct" else 1
    copies = 1 if training.warm else steps * max(settings.boost, 1)
    room = (settings.max_weights - copies * blind.size) // (copies * len(blind.members) * len(signals.actual))
    effects = fitted_effects(start.members[0].network, training, room)

    history, values = signals.history.copy(), effect_values(effects, signals.history[1:first], training.spans)
    history[list(signs)] = 0.0
    history[first:] -= values
    settings = replace(
        settings, max_weights=settings.max_weights - copies * len(blind.members) * sum(map(len, effects))
    )
    signals = signals._replace(history=history, actual=signals.actual - values)
    fitted = fit(blind, replace(training, signals=signals, settings=settings, signs={}, filtered={}))
    return _changed(fitted, lambda network: with_effects(blind_to(network, signs), effects))


def _by_bounds(fit: Fit, start: Ensemble, training: TrainingSet) -> Ensemble:
    """A plant's inputs act through its own nonlinear dynamics, so they stay in the network."""
    signs, settings = training.signs, training.settings
    start = _changed(start, lambda network: orientable(without_effects(network), signs))
    if not training.warm and (lagged := _changed(start, _with_lags)).size <= settings.max_weights:
        start = lagged
    fitted = fit(start, training.part(0.9))
    bounded = _changed(fitted, lambda network: within_signs(network, signs))
    if bounded != fitted:  # Its trainer knows no bounds, so one that does makes up for the clipped weights.
        again = fit(bounded, replace(training, settings=replace(settings, trainer="lm"), warm=True))
        bounded = _changed(again, lambda network: within_signs(network, signs))
    return bounded


def within_signs(network: Network, signs: Signs) -> Network:
    """Return the network cut and clipped to keep to the signs. One that does so already stays as it is."""
    network = orientable(network, signs)
    return network.with_weights(np.clip(network.weights, *weight_bounds(network, signs)))


def signed_start(network: Network, signs: Signs) -> Network:
    """Return first weights with the random ones turned to their allowed side. Clipped, a unit would start dead."""
    weights, (low, high) = network.weights, weight_bounds(network, signs)
    weights[((weights < low) | (weights > high)) & ~linear_path(network)] *= -1
    weights[[network.units[edge.unit].name.startswith("lag") for edge in network.trained]] = LAG_POLE
    return network.with_weights(weights)


def _with_lags(network: Network) -> Network:
    """With each input also read through a first-order lag, unless the network has states of its own.

    Feedback of one sign has a single slow pole. A lag before it gives a plant of second order its other one.
    """
    if any(edge.delay and edge.source - network.first_unit in network.hidden for edge in network.edges):
        return network
    first, read = network.first_unit, network.lags()
    delays = {channel: read[channel][0] for channel in range(1, network.first_target) if channel in read}
    added, edges = len(delays), []
    for edge in network.edges:
        edges.append(edge._replace(source=edge.source + added * (edge.source >= first), unit=edge.unit + added))
    for unit, (channel, delay) in enumerate(delays.items()):
        readers = {edge.unit for edge in network.trained if edge.source == channel}
        edges += [Edge(channel, unit, delay, 1 - LAG_POLE, True), Edge(first + unit, unit, 1)]
        edges += [Edge(first + unit, reader + added, delay=1) for reader in sorted(readers)]
    return replace(
        network,
        units=(*(Unit(f"lag{channel}", "linear") for channel in delays), *network.units),
        outputs=tuple(output + added for output in network.outputs),
        edges=tuple(sorted(edges, key=lambda edge: edge.unit)),
    )
