"""The GRU and the LSTM against their papers' equations."""

import numpy as np
import pytest
from scipy.special import expit

from narxsearch.models.graph import BIAS
from tests.models.test_families import SERIES, run

STATES = ["h1", "h2"]


def layer(matrix, name, states=STATES, delay=1):
    """The weights of a layer on the bias, the last value and the states."""
    units = [f"{name}1", f"{name}2"]
    return np.hstack([matrix(units, [BIAS]), matrix(units, [1], 1), matrix(units, states, delay)])


def test_the_gru_follows_chos_equations():
    estimates, matrix, _ = run("gru")
    update, reset, new = layer(matrix, "z"), layer(matrix, "r"), layer(matrix, "n", ["rh1", "rh2"], 0)
    out, h = matrix(["y1"], [BIAS, *STATES])[0], np.zeros(2)
    for last, estimate in zip(SERIES, estimates, strict=False):
        z, r = expit(update @ np.r_[1, last, h]), expit(reset @ np.r_[1, last, h])
        h = (1 - z) * h + z * np.tanh(new @ np.r_[1, last, r * h])
        assert estimate == pytest.approx(out @ np.r_[1, h])


def test_the_lstm_follows_its_equations():
    estimates, matrix, _ = run("lstm")
    weights = [layer(matrix, name) for name in "ifon"]
    out, h, c = matrix(["y1"], [BIAS, *STATES])[0], np.zeros(2), np.zeros(2)
    for last, estimate in zip(SERIES, estimates, strict=False):
        into, forget, shown, new = (each @ np.r_[1, last, h] for each in weights)
        c = expit(forget) * c + expit(into) * np.tanh(new)
        h = expit(shown) * np.tanh(c)
        assert estimate == pytest.approx(out @ np.r_[1, h])
