"""The series and the rival models that the reproductions rest on."""

import numpy as np
import pytest

from benchmarks.mackey_glass import mackey_glass
from benchmarks.papers.anfis import Anfis, fit_anfis
from benchmarks.papers.madhavan import LATE, ROWS, ar2, online_squares
from benchmarks.papers.tar import tar_estimates
from narxsearch.models.families import Layout
from narxsearch.models.families.perceptrons import prann


def test_mackey_glass_settles_at_a_short_delay_and_swings_at_17():
    np.testing.assert_allclose(mackey_glass(2, 5), 1.0)
    assert mackey_glass(17).mean() == pytest.approx(0.93, abs=0.01)
    assert mackey_glass(17).std() == pytest.approx(0.226, abs=0.005)


def test_tar_finds_two_regimes():
    noise = 0.1 * np.random.default_rng(0).normal(size=1500)
    x = noise.copy()
    for row in range(2, len(x)):
        x[row] += 0.2 + 0.5 * x[row - 1] if x[row - 2] <= 0 else -0.2 - 0.6 * x[row - 1]
    assert np.std(tar_estimates(x, 1000, (1, 1), 2) - x[1000:]) < 1.1 * noise[1000:].std()


def test_anfis_has_the_right_gradient_and_fits_a_curved_surface():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, (400, 2))
    y = np.sin(x[:, 0]) * x[:, 1]
    anfis, direction = Anfis(rng.normal(size=(2, 3, 2)), rng.normal(size=(3, 3))), rng.normal(size=(2, 3, 2))
    up, down = (
        np.square(anfis._replace(premises=anfis.premises + step * direction).predict(x) - y).sum() / 2
        for step in (1e-6, -1e-6)
    )
    assert np.vdot(anfis.premise_gradient(x, y), direction) == pytest.approx((up - down) / 2e-6, rel=1e-5)
    assert np.std(fit_anfis(x, y, 6, rng).predict(x) - y) < 0.1 * y.std()


def test_prann_comes_within_5_per_cent_of_the_noise_on_ar2():
    noise = np.random.default_rng(0).normal(size=ROWS)
    squares = online_squares(prann(Layout(0, 1)), ar2(noise), 1e-3, 0)
    assert squares[LATE].mean() == pytest.approx(np.mean(noise[LATE] ** 2), rel=0.05)
