import numpy as np
import pytest

from narxsearch.series.recordings import Recordings, batches, spans_of
from narxsearch.series.series_table import Group, Scaling, SeriesTable, describe_series
from narxsearch.series.transforms import KINDS, unscaled


def many(*series, inputs=None):
    target = np.concatenate([np.asarray(values, dtype=float) for values in series])
    inputs = np.empty((0, len(target))) if inputs is None else np.array(inputs, dtype=float)
    return Recordings(inputs, target[None], None, spans_of(np.cumsum([0, *map(len, series)])))


def scales(data, season=1, columns=(), rows=1000):
    latest = data.take(np.arange(len(data.spans)), data.lengths - rows)
    return SeriesTable(describe_series(latest, season, True, columns)).filled()


def test_each_kind_of_history_has_its_group_and_a_scale_above_0():
    data = many(range(1, 9), [0, 0, 3, 0, 0, 0, 1], [4, 5], [7] * 9, [], [0] * 9, [np.nan, 2], [np.nan] * 3)
    table = scales(data)
    names = ["REGULAR", "MOSTLY_ZERO", "SHORT", "CONSTANT", "EMPTY", "CONSTANT", "SHORT", "EMPTY"]
    assert [Group(group).name for group in table["group"][0]] == names
    assert all((table[f"{kind}_scale"] > 0).all() for kind in KINDS)


def test_the_level_and_scales_are_those_of_the_latest_rows_of_that_series_alone():
    table = scales(many([900, 900, 10, 14, 12, 16, 14, 18], [1e6, -1e6] * 4), season=2, rows=6)
    assert [table[name][0, 0] for name in ("level", "reach", "naive_error", "none_scale")] == [14, 8, 2, 2]
    assert table["transform"].tolist() == [[2, 0]]


@pytest.mark.parametrize("kind", KINDS)
def test_scaling_is_undone_and_is_each_series_own_transform(kind):
    rng = np.random.default_rng(0)
    data = many(rng.lognormal(8, 1, 30), rng.poisson(1, 30), rng.normal(0, 1e-6, 30))
    scaling, series = Scaling(unscaled(kind, 1), scales(data)), data.series_of_rows()
    scaled = scaling.apply(data.targets, series)
    np.testing.assert_allclose(scaling.invert(scaled, series), data.targets, rtol=1e-9, atol=1e-14)
    for number in range(3):
        np.testing.assert_allclose(
            scaling.of(number)[0].apply(data.targets[0, series == number]), scaled[0, series == number]
        )
    assert [KINDS[code] for code in scaling.codes[0]] == [kind, "none" if kind == "none" else "sqrt", "none"]


@pytest.mark.parametrize("kind", KINDS)
def test_the_unit_of_a_series_does_not_change_what_a_network_reads(kind):
    values = np.random.default_rng(1).lognormal(0, 0.3, 40)
    data = many(values, 1e9 * values, inputs=[np.r_[values, 5 + 1e-3 * values]])
    table = scales(data, 4, [0])
    np.testing.assert_allclose(
        *Scaling(unscaled(kind, 1), table).apply(data.targets, data.series_of_rows()).reshape(2, -1), atol=1e-5
    )
    np.testing.assert_allclose(*table.with_own_inputs(data).inputs.reshape(2, -1), atol=1e-3)


def test_batches_hold_every_series_once_and_pad_little():
    lengths = np.r_[np.random.default_rng(2).integers(0, 50, 500), 5000]
    found = list(batches(lengths, 1000))
    assert sorted(np.concatenate(found)) == list(range(501))
    assert all(len(batch) == 1 or len(batch) * lengths[batch].max() <= 1000 for batch in found)
