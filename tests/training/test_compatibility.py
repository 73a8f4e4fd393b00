import numpy as np
import pytest

from narxsearch.models.families import FAMILIES, Layout
from narxsearch.training.compatibility import SMOOTHING_ALONE, STATE_SPACE, refusal
from narxsearch.training.trainers import TRAINERS


@pytest.mark.parametrize("family", [name for name in FAMILIES if name not in (*STATE_SPACE, *SMOOTHING_ALONE)])
def test_a_free_run_without_inputs_is_refused_just_where_nothing_measured_is_read(family):
    network = FAMILIES[family](Layout(0, 1, free_run=True))
    reads = np.any([edge.source == network.first_target for edge in network.edges])
    assert (refusal(family, "lm", "corrected", 0, None, False) is None) == reads
    assert refusal(family, "lm", "corrected", 0, None, True) is None


@pytest.mark.parametrize(
    ("combination", "reason"),
    [
        (("narx", "lm", "direct", 0, None, True), "free run"),
        (("arx", "cbptt", "corrected", 0, 3, True), "narx-p"),
        (("narx", "lm", "corrected", 1, 3, True), "2 or more"),
    ],
)
def test_the_reason_is_given(combination, reason):
    assert reason in refusal(*combination)


def test_every_trainer_can_be_boosted_and_direct():
    assert not any(refusal("recurrent", trainer, "direct", 5, 12, False) for trainer in TRAINERS)


def test_states_need_inputs_to_run_free_and_smoothing_needs_a_horizon():
    assert all(refusal(family, "lm", "corrected", 0, None, False) for family in STATE_SPACE)
    assert not any(refusal(family, "lm", "corrected", 0, None, True) for family in STATE_SPACE)
    assert all(refusal(family, "lm", "corrected", 0, None, True) for family in SMOOTHING_ALONE)
