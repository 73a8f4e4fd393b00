"""Learning from rows as they come, by real-time recurrent learning."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from narxsearch.models.engines.engine import KernelEngine
from narxsearch.models.engines.windows import Signals, Windows
from narxsearch.models.ensemble import Ensemble, Member, Origins
from narxsearch.models.filtering import with_filters
from narxsearch.series.recordings import Span, filled_from_past
from narxsearch.series.transforms import scaled_targets

# A free run, or a longer horizon, is learnt in runs of this many rows.
LONGEST_RUN = 48
# Rows for a recurrent network's state to settle before it forecasts with changed weights.
CONTEXT = 1000
# The share of an error that one step removes: with nothing but noise, and when all errors point one way.
LEAST_GAIN, MOST_GAIN = 0.02, 0.7
SMOOTHING = 0.1
OUTLIER = 3.0


class StepSize:
    """Steps that need no learning rate: long while the gradients agree, as under drift, and short while they cancel."""

    def __init__(self) -> None:
        self.trend: np.ndarray | float = 0.0
        self.power = self.curvature = 0.0
        self.steps = 0

    def step(self, columns: np.ndarray) -> np.ndarray | float:
        """What to take from the weights, given Jᵀ with the residuals as its last row."""
        with np.errstate(all="ignore"):
            gradient = columns[:-1] @ columns[-1]
            power = float(gradient @ gradient)
            curvature = float(np.square(gradient @ columns[:-1]).sum() / power) if power else 0.0
        if not 0 < curvature < np.inf:
            return 0.0
        self.steps += 1
        fresh = max(SMOOTHING, 1 / self.steps)
        # The curvature scales the step that would remove the error. Its mean damps rows that the weights barely move.
        usual = self.curvature or curvature
        self.curvature += fresh * (min(curvature, OUTLIER**2 * usual) - self.curvature)
        if power > OUTLIER**2 * self.power > 0:
            gradient, power = gradient * OUTLIER * np.sqrt(self.power / power), OUTLIER**2 * self.power
        self.power += fresh * (power - self.power)
        self.trend = self.trend + SMOOTHING * (gradient - self.trend)
        agreement = float(np.vdot(self.trend, self.trend)) / self.power
        return gradient * (max(LEAST_GAIN, MOST_GAIN * min(agreement, 1.0)) / max(curvature, self.curvature))


class Learner:
    """An ensemble that moves through one recording from row `start`. Each member learns from its own errors."""

    def __init__(
        self, ensemble: Ensemble, inputs: np.ndarray, targets: np.ndarray, start: int, horizon: int | None
    ) -> None:
        self.ensemble, self.inputs, self.targets = ensemble, inputs, targets
        self._members = [_OnlineMember(member, inputs, targets, int(start), horizon) for member in ensemble.members]

    def until(self, row: int) -> Ensemble:
        """Learn on from the rows before `row`, and from no other."""
        return replace(self.ensemble, members=tuple(learner.until(row) for learner in self._members))

    def predict(self, origins: Origins) -> np.ndarray:
        """[target, origin, step], each forecast by the weights learnt before its origin. The origins must ascend."""
        predicted = np.full((len(self.targets), len(origins.origin), origins.steps), np.nan)
        smoothed = any(member.network.settling for member in self.ensemble.members)
        context = self.targets.shape[1] if smoothed else CONTEXT + self.ensemble.depth
        for index, (origin, stop) in enumerate(zip(origins.origin, origins.stop, strict=True)):
            low = max(0, origin - context)
            one = Origins(*np.array([[0], [origin - low], [stop - low]]))
            forecast = self.until(origin).predict(self.inputs[:, low:stop], self.targets[:, low:stop], one)
            predicted[:, index, : stop - origin] = forecast[:, 0]
        return predicted


class _OnlineMember:
    """One network, learning the task that it was made for: errors one step ahead would spoil a fit in closed loop."""

    def __init__(self, member: Member, inputs: np.ndarray, targets: np.ndarray, start: int, horizon: int | None):
        actual = scaled_targets(member.transforms, targets)
        self.member, self.weights, self.step_size = member, member.network.weights, StepSize()
        self.rows = rows = actual.shape[1]
        filled = np.nan_to_num(filled_from_past(actual, [Span(0, rows)]))
        signals = with_filters(member.network, Signals.of(inputs, actual, filled), [Span(0, rows)])
        self.engine = KernelEngine(member.network, signals)
        self.length = 1 if member.step else min(horizon or LONGEST_RUN, LONGEST_RUN)
        if self.length == 1:
            stops = start + 1 + np.flatnonzero(~np.isnan(actual[:, start:]).all(axis=0))
            self.jacobians = self.engine.jacobian(self.weights, self._window(start, rows, rows), chunk=1)
        else:
            stops = np.minimum(np.arange(start, rows, self.length) + self.length, rows)
            self.jacobians = self._runs(start)
        self.stops, self.learnt = stops, 0

    def _window(self, origin: int, blind_from: int, stop: int) -> Windows:
        network = self.member.network
        return Windows(0, max(min(origin, network.depth), origin - network.washout()), blind_from, origin, stop)

    def _runs(self, start: int) -> Iterator[np.ndarray]:
        for origin in range(start, self.rows, self.length):
            window = self._window(origin, origin, min(origin + self.length, self.rows))
            whole = self.length * self.member.network.targets
            yield next(self.engine.jacobian(self.weights, window, whole), np.zeros((len(self.weights) + 1, 1)))

    def until(self, row: int) -> Member:
        due = int(np.searchsorted(self.stops, row, side="right"))
        if due > self.learnt:
            for _ in range(due - self.learnt):
                self.weights -= self.step_size.step(next(self.jacobians))
            self.learnt = due
            self.member = replace(self.member, network=self.member.network.with_weights(self.weights))
        return self.member


def settling_rows(ensemble: Ensemble, rows: int) -> int:
    """The first rows of a recording, whose errors tell of the missing history and not of the weights."""
    washout = max(member.network.washout() for member in ensemble.members)
    return ensemble.depth + min(washout, max(0, rows - ensemble.depth) // 2)
