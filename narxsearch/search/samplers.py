"""The user's sampler, given as an object or by name."""

import warnings
from copy import deepcopy
from typing import Any

import numpy as np
from optuna import samplers

from narxsearch.errors import InputError
from narxsearch.search.optuna_study import quiet_study
from narxsearch.search.spec import SearchSpec
from narxsearch.tasks.task import Dimension, Range, Space

# A grid takes this many values from a range.
GRID_POINTS = 5


def sampler_for(spec: SearchSpec, space: Space) -> samplers.BaseSampler | None:
    """Return the sampler that proposes every trial, or None for the starting portfolio and TPE in turns."""
    if not isinstance(spec.sampler, str):
        return spec.sampler
    seed = spec.seed % 2**32
    with warnings.catch_warnings(action="ignore"):
        if spec.sampler == "grid":
            opened = [
                name for name in space if name in spec.space or (name in ("family", "trainer") and getattr(spec, name))
            ]
            if not opened:
                raise InputError("--sampler grid needs the values to try, under `space` in --config.")
            return samplers.GridSampler({name: _points(space[name]) for name in opened}, seed=seed)
        if spec.sampler == "qmc":
            return samplers.QMCSampler(scramble=True, seed=seed, warn_independent_sampling=False)
        if spec.sampler == "tpe":
            return samplers.TPESampler(multivariate=True, constant_liar=True, seed=seed)
        return samplers.RandomSampler(seed)


def users_dimensions(spec: SearchSpec) -> dict[str, Any]:
    """Return the dimensions that the user has set: in the config, by flags, or in a sampler's grid."""
    grid: dict[str, Any] = {}
    if not isinstance(spec.sampler, str | None):
        grid = grid_of(spec.sampler)
    pinned = {name: list(names) for name, names in (("family", spec.families), ("trainer", spec.trainer)) if names}
    given = {**grid, **spec.space, **pinned}
    return {name: [value] if isinstance(value, str) else value for name, value in given.items()}


def grid_of(sampler: object) -> dict[str, list[Any]]:
    """Return a `GridSampler`'s values by dimension; nothing for any other."""
    if not isinstance(sampler, samplers.GridSampler):
        return {}
    study = quiet_study(deepcopy(sampler))
    study.ask()
    return dict(study.trials[0].system_attrs["search_space"])


def _points(dimension: Dimension) -> list[Any]:
    if not isinstance(dimension, Range):
        return list(dimension)
    values = np.geomspace(dimension.low, dimension.high, GRID_POINTS)
    return np.unique(values.round().astype(int) if isinstance(dimension.low, int) else values).tolist()
