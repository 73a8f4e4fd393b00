import numpy as np
import pandas as pd
import pytest

from narxsearch import Search
from narxsearch.search.context import SearchContext
from narxsearch.search.dataset import read_dataset
from narxsearch.search.own_fits import series_batch, series_batches, stage_table

ROWS = 240


def context_of(columns, **settings):
    search = Search(id="series", test=0, **settings)
    return SearchContext.of(search, read_dataset(search, pd.DataFrame(columns)))


def fitted(context, series):
    """The series' rows of their table, with the settings that one job finds."""
    fits = series_batch(context, series).run(context.problem).series_fits["final"]
    table = stage_table(context, context.recordings, "final", series, {}).joined(fits)
    return pd.DataFrame({name: column[0] for name, column in table.columns.items()})


def test_each_series_gets_the_smoothing_that_made_it():
    rng, rows = np.random.default_rng(0), np.arange(ROWS)
    noise, swing = lambda: rng.normal(size=ROWS), np.sin(2 * np.pi * rows / 12)
    columns = {
        "noise": 50 + noise(),
        "walk": 100 + noise().cumsum(),
        "seasonal": 10 * swing + noise(),
        "growing": np.exp(0.02 * rows + 0.4 * swing + 0.02 * noise()),
        "line": 0.5 * rows - 20 + noise(),
    }
    context = context_of(columns, season=12)
    fits = fitted(context, np.arange(5)).set_axis(list(columns))
    assert fits["seasons"].tolist() == [0, 0, 1, 1, 0]
    assert fits.loc["noise", "rate"] < 0.2 and fits.loc["walk", "rate"] > 0.7
    assert fits.loc["growing", "logged"] and not fits.loc["seasonal", "logged"]
    assert fits.loc["line", "trend"] and not fits.loc["noise", "trend"]
    # Theta's drift is half the slope.
    assert fits.loc["line", "drift"] * fits.loc["line", "none_scale"] == pytest.approx(0.25, 0.02)


def test_each_series_has_its_own_effect_of_an_input():
    rng = np.random.default_rng(1)
    heat = rng.normal(size=ROWS)
    columns = {"heat": heat, "a": 3 * heat + 0.1 * rng.normal(size=ROWS), "b": -heat + 0.1 * rng.normal(size=ROWS)}
    fits = fitted(context_of(columns, inputs="heat", season="none"), np.arange(2))
    effects = fits["effect1"] * fits["none_scale"] / fits["input0_scale"]
    np.testing.assert_allclose(effects, [3, -1], rtol=0.04)


def test_a_fit_does_not_depend_on_its_batch_and_every_series_is_in_one():
    context = context_of(np.random.default_rng(2).lognormal(size=(ROWS, 900)).cumsum(axis=0), season=4)
    jobs = series_batches(context)
    assert len(jobs) > 1 and sorted(np.concatenate(jobs)) == list(range(900))
    together, alone = fitted(context, np.arange(20)), fitted(context, np.array([7]))
    np.testing.assert_allclose(together.iloc[7], alone.iloc[0])
