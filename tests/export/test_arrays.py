import numpy as np
import pytest

from narxsearch.export.arrays import StepArrays, Trajectory
from narxsearch.export.step import lower
from tests.export.events import event_model


@pytest.mark.parametrize("free_run", [False, True])
def test_the_gradient_is_that_of_finite_differences(free_run):
    rng = np.random.default_rng(0)
    step = lower(event_model(rng, members=2))
    run, output = Trajectory(StepArrays(step, free_run), 15, 3), step.outputs[0].unit
    direction = np.zeros(len(run.values))
    for signal in [*(feature.name for feature in step.features), *(each.signal for each in step.outputs)]:
        line = run.line(signal)
        level, direction[line] = rng.normal(size=(2, line.stop - line.start))
        run.values[line] = level[:, None] + 1e-6 * np.outer(direction[line], [-1, 0, 1])
    run.run()
    down, _, up = run.values[run.line(output)][-1]
    assert run.gradient({output: 1.0})[:, 1] @ direction == pytest.approx((up - down) / 2e-6, rel=1e-6)
