import numpy as np
import pytest

from narxsearch.series.many import ManySeries, batches
from narxsearch.series.scaling import KINDS, Group, Scaling, series_scales, with_own_inputs


def many(*series, inputs=None):
    target = np.concatenate([np.asarray(values, dtype=float) for values in series])
    inputs = np.empty((0, len(target))) if inputs is None else np.array(inputs, dtype=float)
    return ManySeries(inputs, target, None, np.cumsum([0, *map(len, series)]))


def scales(data, season=1, columns=(), rows=1000):
    return series_scales(data, data.lengths, rows, season, columns)


def test_each_kind_of_history_has_its_group_and_a_scale_above_0():
    data = many(range(1, 9), [0, 0, 3, 0, 0, 0, 1], [4, 5], [7] * 9, [], [0] * 9, [np.nan, 2], [np.nan] * 3)
    table = scales(data)
    names = ["REGULAR", "MOSTLY_ZERO", "SHORT", "CONSTANT", "EMPTY", "CONSTANT", "SHORT", "EMPTY"]
    assert [Group(group).name for group in table["group"]] == names
    assert (table[[f"{kind}_scale" for kind in KINDS]] > 0).all(axis=None)


def test_the_level_and_scales_are_those_of_the_latest_rows_of_that_series_alone():
    table = scales(many([900, 900, 10, 14, 12, 16, 14, 18], [1e6, -1e6] * 4), season=2, rows=6)
    assert table.loc[0, ["level", "spread", "naive_error", "none_scale"]].tolist() == [14, 8, 2, 2]
    assert table["transform"].tolist() == [2, 0]


@pytest.mark.parametrize("kind", KINDS)
def test_scaling_is_undone_and_is_each_series_own_transform(kind):
    rng = np.random.default_rng(0)
    data = many(rng.lognormal(8, 1, 30), rng.poisson(1, 30), rng.normal(0, 1e-6, 30))
    scaling, series = Scaling(scales(data), kind), data.series_of_rows()
    scaled = scaling.apply(data.target, series)
    np.testing.assert_allclose(scaling.invert(scaled, series), data.target, rtol=1e-9, atol=1e-14)
    for number in range(3):
        np.testing.assert_allclose(scaling.of(number).apply(data.target[series == number]), scaled[series == number])
    assert scaling.kinds.tolist() == [kind, "none" if kind == "none" else "sqrt", "none"]


@pytest.mark.parametrize("kind", KINDS)
def test_the_unit_of_a_series_does_not_change_what_a_network_reads(kind):
    values = np.random.default_rng(1).lognormal(0, 0.3, 40)
    data = many(values, 1e9 * values, inputs=[np.r_[values, 5 + 1e-3 * values]])
    table = scales(data, 4, [0])
    np.testing.assert_allclose(
        *Scaling(table, kind).apply(data.target, data.series_of_rows()).reshape(2, -1), atol=1e-5
    )
    np.testing.assert_allclose(*with_own_inputs(data, table).inputs.reshape(2, -1), atol=1e-3)


def test_batches_hold_every_series_once_and_pad_little():
    lengths = np.r_[np.random.default_rng(2).integers(0, 50, 500), 5000]
    found = list(batches(lengths, 1000))
    assert sorted(np.concatenate(found)) == list(range(501))
    assert all(len(batch) == 1 or len(batch) * lengths[batch].max() <= 1000 for batch in found)
