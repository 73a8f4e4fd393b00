"""How much each column, lag and unit matters to a model's estimates, from the model alone."""

from typing import NamedTuple

import numpy as np

from narxsearch.export.arrays import StepArrays, Trajectory
from narxsearch.export.step import Step, feature_signals, lower
from narxsearch.models.model import FittedModel

# The random data: each column has a level of its own in each run, and wanders about it by this much of its spread.
WANDER = 0.3
LEAST_RUNS, MOST_RUNS = 4, 64
SETTLING_ROWS, FREE_ROWS = 30, 150
MOST_CELLS = 5_000_000


class Sensitivity(NamedTuple):
    """For one target, the mean square change of its estimate for a change of one standard deviation.

    `columns` has it by column and lag, with the calendar under None. `units` has it by signal.
    """

    columns: dict[str | None, dict[int, float]]
    units: dict[str, float]


def sensitivities(model: FittedModel) -> list[Sensitivity]:
    """Return each target's sensitivities: one row ahead for a forecaster, and else in free run.

    They are the derivatives of the networks' mean at random points, and so take no account of correlated columns.
    """
    step, free_run = lower(model), not model.horizon
    arrays = StepArrays(step, free_run)
    read: dict[str, tuple[str | None, int]] = {
        signal: (model.roles.inputs[feature.column].name if feature.column >= 0 else None, feature.ahead)
        for signal, feature in zip(feature_signals(model), model.features, strict=True)
        if signal in arrays.index
    }
    targets = list(enumerate(model.roles.targets))
    measured = [[predictor.outputs[target].signal for predictor in step.predictors] for target, _ in targets]
    found = []
    with np.errstate(all="ignore"):
        run = _random_run(arrays, [*([signal] for signal in read), *measured], free_run)
        sources = [([signal], *where) for signal, where in read.items()]
        sources += [(measured[target], name, 0) for target, name in targets if not free_run]
        for target, _ in targets:
            gradient = run.gradient(_shares(step, target))
            columns: dict[str | None, dict[int, float]] = {}
            for signals, name, ahead in sources:
                squares, lags = np.square(_summed(gradient, run, signals)).mean(axis=1), columns.setdefault(name, {})
                # Near the start of a run, terms that would cancel are missing.
                whole = run.rows if run.rows > arrays.depths.max() else None
                for delay in np.flatnonzero(squares[:whole]).tolist():
                    lags[delay - ahead] = lags.get(delay - ahead, 0.0) + float(squares[delay])
            lines = {unit.signal: run.line(unit.signal) for unit in step.units}
            units = {
                signal: float(np.square(gradient[line]).mean(axis=1).sum() * run.values[line][-1].var())
                for signal, line in lines.items()
            }
            found.append(Sensitivity(columns, units))
    return found


def _random_run(arrays: StepArrays, groups: list[list[str]], free_run: bool) -> Trajectory:
    """Run the units on random data, which is the same for the signals of a group."""
    memory, signals = int(arrays.depths[: arrays.units].max()), len(arrays.index)
    rows = 2 * memory + int(arrays.depths.max()) + (FREE_ROWS if free_run else SETTLING_ROWS) if memory else 1
    rows = max(1, min(rows, MOST_CELLS // (LEAST_RUNS * signals)))
    runs = int(np.clip(MOST_CELLS // (rows * signals + arrays.depths.sum()), LEAST_RUNS, MOST_RUNS))
    run, rng, links = Trajectory(arrays, rows, runs), np.random.default_rng(0), arrays.links
    for group in groups:
        indices = [arrays.index[signal] for signal in group]
        # A large weight means a smooth column, as where its small changes are scaled up.
        wander = min(WANDER, 1 / np.abs(links.weight[np.isin(links.source, indices)]).max(initial=1))
        values = rng.normal(size=runs) + wander * rng.normal(size=(rows + arrays.depths[indices].max(), runs))
        for line in map(run.line, group):
            run.values[line] = values[line.start - line.stop :]
    run.run()
    return run


def _shares(step: Step, target: int) -> dict[str, float]:
    total = sum(predictor.ensemble_weight for predictor in step.predictors)
    return {predictor.outputs[target].unit: predictor.ensemble_weight / total for predictor in step.predictors}


def _summed(gradient: np.ndarray, run: Trajectory, signals: list[str]) -> np.ndarray:
    """Return the sum of these signals' derivatives [delay, run]."""
    parts = [gradient[run.line(signal)][::-1] for signal in signals]
    total = np.zeros((max(map(len, parts)), gradient.shape[1]))
    for part in parts:
        total[: len(part)] += part
    return total
