"""The user's equations as the search sees them: two families, the physics alone and the physics with its networks."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from narxsearch.errors import InputError
from narxsearch.evaluation.problem import Problem
from narxsearch.models.families.family import GIVEN, Family
from narxsearch.models.families.layout import Layout
from narxsearch.models.graph import Network
from narxsearch.physics.equations import PHYSICS, PHYSICS_NET, Equations
from narxsearch.physics.lowering import Estimate, Plant, lowered, with_observer
from narxsearch.physics.pilot import MAX_UNITS, guess, pilot_fit
from narxsearch.reading.times.clock import Clock
from narxsearch.training.settings import TrainingSettings
from narxsearch.training.training_set import TrainingSet

# The most of the budget that the pilot fit takes.
PILOT_SHARE = 0.25
# The first networks' hidden units and weight decay.
FIRST_NETS = ((2, 1.0), (4, 10.0), (6, 0.1), (3, 100.0))


@dataclass(frozen=True)
class GreyBox:
    """Equations on a problem's rows. `window` is the steps in closed loop on which they are fitted."""

    plant: Plant
    problem: Problem
    window: int
    seed: int
    seconds: float = math.inf  # the search's budget

    @staticmethod
    def of(
        given: Mapping[str, Any],
        problem: Problem,
        clock: Clock | None,
        window: int,
        seed: int,
        seconds: float = math.inf,
    ) -> "GreyBox":
        """Check the equations against the data."""
        inputs = [feature.name for feature in problem.features if feature.kind == "value"]
        equations = Equations.parse(given).over(inputs, problem.roles.targets)
        period = float(clock.step_seconds or clock.step) if clock else 1.0
        plant = Plant(equations, problem.features, problem.transforms["none"], period)
        if (units := len(lowered(plant, guess(plant), ()).units)) > MAX_UNITS:
            raise InputError(f"The equations take {units:,} operations a row, over the limit of {MAX_UNITS:,}.")
        return GreyBox(plant, problem, window, seed, seconds)

    def within(self, most_weights: int | None) -> "GreyBox":
        """Raise InputError unless the smallest graph of each family keeps to the user's limit."""
        if (weights := lowered(self.plant, guess(self.plant), (1,), "tanh").size) > (most_weights or weights):
            raise InputError(f"The equations need {weights} weights, and --max-weights is {most_weights}.")
        return self

    @cached_property
    def estimate(self) -> Estimate:
        """The pilot fit, from which every trial starts."""
        problem, settings = self.problem, TrainingSettings(window=self.window, start=GIVEN)
        spans = problem.sampled(problem.analysed_spans, settings.rows)
        signals, rng = problem.training_signals("none", spans, 0.0), np.random.default_rng(self.seed)
        deadline = time.monotonic() + PILOT_SHARE * self.seconds
        return pilot_fit(self.plant, TrainingSet(signals, spans, problem.task, settings, rng, deadline))

    @property
    def families(self) -> dict[str, Family]:
        # Long windows give the estimates of least variance, and a choice by validation would be one by chance.
        usual = {"trainer": "lm", "window": self.window, "loss": "squared"}
        alone = Family(
            lambda _: self._graph(),
            sizes=(),
            smoothings=("none",),
            fixed_delays="has the delays of its equations",
            direct=False,
            separable=False,
            start=GIVEN,
            fixed={"transform": "none", "difference": "none", "linear_path": False},
            usual=usual,
        )
        with_net = {PHYSICS_NET: alone._replace(build=self._with_net, sizes=("hidden",))}
        return {PHYSICS: alone} | (with_net if self.plant.equations.has_net else {})

    @property
    def first_points(self) -> list[dict[str, Any]]:
        """The physical candidates that the sweep begins with."""
        nets = FIRST_NETS if self.plant.equations.has_net else ()
        return [{"family": PHYSICS}, *({"family": PHYSICS_NET, "hidden": n, "decay": decay} for n, decay in nets)]

    def _with_net(self, layout: Layout) -> Network:
        return self._graph(layout.hidden, layout.activation)

    def _graph(self, hidden: tuple[int, ...] | None = None, activation: str = "") -> Network:
        # The pilot's gains stay: a fit on a few long runs would bend them to those runs' first states.
        return with_observer(lowered(self.plant, self.estimate, hidden, activation), fixed=True)
