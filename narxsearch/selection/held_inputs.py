"""Whether a plant's model stays within the target's range while its inputs are held, and stepped between levels."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from narxsearch.evaluation.problem import Problem
from narxsearch.models.engines.windows import LANES
from narxsearch.models.ensemble import Ensemble, Origins

# Each run holds the inputs this often, for so many rows, with one of them at one of these shares of its range.
HOLDS, HELD_ROWS, LEVELS = 2, 2000, (1.0, 0.0, 0.75, 0.25, 0.5)
# A range counts as at most so many standard deviations wide. A run that leaves it by so many widths has diverged.
WIDEST, FURTHEST = 6, 1e6
# Up to this excursion a model stays within the range. Two excursions are alike within this factor.
MOST_EXCURSION, LIKE_EXCURSION = 1.0, 3.0


class HeldInputs:
    """Measures a model's excursion: how far a target gets beyond its recorded range, in widths of that range.

    It is infinite if a run diverges. A forecast has an end and a guard, so its excursion is 0. The `linear` baseline
    and the `best` model show whether the plant itself leaves the range.
    """

    def __init__(self, problem: Problem, linear: Ensemble | None = None, best: Ensemble | None = None) -> None:
        self.problem, self._linear, self._best = problem, linear, best

    @property
    def linear_leaves(self) -> bool:
        return self._of_the_linear > MOST_EXCURSION

    def excursion(self, ensemble: Ensemble) -> float:
        problem = self.problem
        if problem.task.measured:
            return 0.0
        low, high = np.fmin.reduce(problem.targets, axis=1), np.fmax.reduce(problem.targets, axis=1)
        table = replace(problem.table, offsets=problem.table.offsets[:1]).take(np.zeros(1, dtype=int))
        with np.errstate(all="ignore"):
            runs = ensemble.predict(*self._runs, table)
            beyond = np.maximum(low - runs.min(axis=(1, 2)), runs.max(axis=(1, 2)) - high)
            widths = beyond / np.where(high > low, np.minimum(high - low, WIDEST * problem.spread), problem.spread)
        return float(np.where(widths < FURTHEST, widths, math.inf).max(initial=0))

    def diverges(self, ensemble: Ensemble) -> bool:
        return self.excursion(ensemble) == math.inf

    def allows(self, ensemble: Ensemble) -> bool:
        """Whether the model stays within the range, or leaves it only as the rows show that the plant does."""
        return (excursion := self.excursion(ensemble)) <= MOST_EXCURSION or self._as_the_plant(excursion)

    def warning(self, name: str, ensemble: Ensemble) -> str:
        """Return what the summary says of a model that leaves the range; "" if it stays."""
        if (excursion := self.excursion(ensemble)) <= MOST_EXCURSION:
            return ""
        far = f"leaves the target's range by {float(f'{excursion:.2g}'):g} times its width"
        why = (
            "A linear fit goes far too: the plant integrates or is unstable, or the rows never let it settle."
            if self._as_the_plant(excursion)
            else "The rows do not show that the plant does. Record it with its inputs held, and search again."
        )
        return f"With the inputs held, the {name} model {far if excursion < math.inf else 'diverges'}. {why}"

    def _as_the_plant(self, excursion: float) -> bool:
        return excursion <= LIKE_EXCURSION * self._of_the_plant

    @cached_property
    def _of_the_linear(self) -> float:
        return self.excursion(self._linear) if self._linear else 0.0

    @cached_property
    def _of_the_plant(self) -> float:
        """0 unless the best model leaves the range, and the linear one does or nearly does.

        It lies between the two, since a linear fit of an integrator leaks, and networks may run away.
        """
        nearly = LIKE_EXCURSION * self._of_the_linear > MOST_EXCURSION
        best = self.excursion(self._best) if self._best and nearly else 0.0
        return math.sqrt(min(self._of_the_linear, best) * best) if MOST_EXCURSION < best < math.inf else 0.0

    @cached_property
    def _runs(self) -> tuple[np.ndarray, np.ndarray, Origins]:
        """Each begins with a recorded warm-up. The inputs that are not set to a level keep a recorded row's values."""
        rng, problem = np.random.default_rng(0), self.problem
        first, stop = np.array(problem.learnt_spans)[rng.integers(len(problem.learnt_spans), size=LANES)].T
        warmup = min(problem.task.warmup, int((stop - first).min()) // 3)
        rows = (first + rng.integers(stop - first - warmup) * bool(warmup))[:, None] + np.arange(warmup)
        held = problem.inputs[:, rng.integers(problem.rows, size=LANES * HOLDS)]
        numeric = [channel for channel, feature in enumerate(problem.features) if feature.kind == "value"]
        for hold in range(LANES * HOLDS * bool(numeric)):
            turn, place = divmod(hold, len(numeric))
            values = problem.inputs[numeric[place]]
            held[numeric[place], hold] = values.min() + LEVELS[turn % len(LEVELS)] * np.ptp(values)
        held = np.repeat(held[:, rng.permutation(LANES * HOLDS)].reshape(-1, LANES, HOLDS), HELD_ROWS, axis=2)
        unknown, length = np.full((len(problem.targets), *held.shape[1:]), np.nan), warmup + HOLDS * HELD_ROWS
        inputs, targets = (
            np.dstack([recorded[:, rows], later]).reshape(-1, LANES * length)
            for recorded, later in ((problem.inputs, held), (problem.targets, unknown))
        )
        first = length * np.arange(LANES)
        return inputs, targets, Origins(first, first + warmup, first + length)
