"""Models with random stable weights, and data that they run on, for tests that need a model but no search."""

import numpy as np
import pandas as pd

from narxsearch.api.model import Model
from narxsearch.models.builder import taps_of
from narxsearch.models.ensemble import Ensemble, Member
from narxsearch.models.families import FAMILIES, Layout
from narxsearch.models.intervals import ErrorQuantiles
from narxsearch.models.smoothing import Smoothing
from narxsearch.models.wiring import Differencing
from narxsearch.reading.options import ReadOptions
from narxsearch.reading.times.clock import DAY, Clock
from narxsearch.series.features import Feature
from narxsearch.series.recordings import Input, Roles
from narxsearch.series.transforms import KINDS, Transform
from tests.models.graphs import random_network

AWKWARD = Roles(
    ('débit "net" */ x', "a\nb'''\\"),
    (Input('"""); import os #'), Input("/* ??/\r%s {0}\u2028$x", levels=("o'n\\", '*/ "off"\n', "é??/"))),
)
PLAIN = Roles(("y",), (Input("u"),))
MIXED = Roles(("y", "z"), (Input("u"), Input("mode", levels=("high", "low", "off"))))
CALENDAR = (
    Feature("day_sin1", "sin", -1, DAY),
    Feature("day_cos2", "cos", -1, DAY / 2),
    Feature("Sunday", "weekday", -1, 6.0, 1 / 7, 0.5),
)


def made_features(roles, calendar=False):
    features = []
    for column, (name, _, levels) in enumerate(roles.inputs):
        indicators = [Feature(f"{name}={word}", "level", column, float(i), 0.3, 0.5) for i, word in enumerate(levels)]
        features += indicators or [Feature(name, "value", column, 0.0, 4.0 + column, 2.5)]
    return (*features, *(CALENDAR if calendar else ()))


def model_of(ensemble, roles=PLAIN, calendar=False, horizon=6):
    """A model around networks that read `made_features(roles, calendar)`."""
    rng = np.random.default_rng(0)
    actual = rng.uniform(8, 12, (len(roles.targets), 200, horizon or 6))
    return Model(
        roles=roles,
        features=made_features(roles, calendar),
        ensemble=ensemble,
        horizon=horizon,
        warmup=10,
        reading=ReadOptions(),
        clock=Clock("second", 3600) if calendar else None,
        errors=ErrorQuantiles.of(actual + rng.normal(0, 0.5, actual.shape), actual),
        about={"family": "made", "trainer": "lm", "validation_error": 0.125},
    )


def made_transform(kind):
    return Transform.fit(kind, np.linspace(6, 14, 9))


def random_model(rng, roles=MIXED, calendar=False, members=1, combine="mean", direct=False, longest=6):
    """Random graphs, each with transforms of its own. With `direct`, the members share three steps ahead."""
    inputs, targets = len(made_features(roles, calendar)), len(roles.targets)
    made = [
        Member(
            random_network(rng, inputs, targets, longest),
            tuple(made_transform(str(rng.choice(KINDS))) for _ in range(targets)),
            float(rng.integers(1, 4)),
            1 + index % 3 if direct else 0,
        )
        for index in range(members)
    ]
    return model_of(Ensemble(tuple(made), combine), roles, calendar)


def family_model(family, seed=0, roles=PLAIN, calendar=False, transform="none", differences=(), horizon=6, **layout):
    """A model of one of FAMILIES. Other keywords replace fields of its Layout. Past inputs are read from `horizon`."""
    rng, features, targets = np.random.default_rng(seed), made_features(roles, calendar), len(roles.targets)
    taps = []
    for channel, feature in enumerate(features, 1):
        nearest = horizon if feature.column >= 0 and roles.inputs[feature.column].past else 0
        taps += taps_of([channel], (nearest, nearest + 2) if feature.kind == "value" else (nearest,))
    fields = {"input_taps": tuple(taps), "target_lags": (1, 2, 5), "feedback": 2, "hidden": (3,)}
    fields |= {"steps": horizon, "seasons": (4,), "features": features} | layout
    differencing = Differencing(differences, (0.7,) * targets)
    if family in ("ets", "theta"):
        trend = {"trend_rate": 0.2, "damping": 0.9} if family == "ets" else {"drifts": (0.01,) * targets}
        fields, differencing = {"smoothing": Smoothing(0.5, (4,), (0.6,), **trend)} | fields, Differencing()
    network = FAMILIES[family].build(Layout(len(features), targets, differencing=differencing, **fields))
    units = np.array([edge.unit for edge in network.trained], dtype=int)
    weights = rng.uniform(0.3, 0.95, len(units)) * rng.choice([-1, 1], len(units)) / np.bincount(units)[units]
    ensemble = Ensemble.single(network.with_weights(weights), (made_transform(transform),) * targets)
    return model_of(ensemble, roles, calendar, horizon)


def family_models(**options):
    return {family: family_model(family, seed, **options) for seed, family in enumerate(FAMILIES)}


def made_frame(model, rows=80, seed=0, gaps=0.0):
    """Random data with the model's columns, a share `gaps` of its cells empty."""
    rng = np.random.default_rng(seed)
    columns = {name: rng.uniform(7, 13, rows) for name in model.roles.targets}
    for name, _, levels in model.roles.inputs:
        columns[name] = rng.choice(np.array(levels, dtype=object), rows) if levels else rng.normal(4, 2.5, rows)
    frame = pd.DataFrame(columns).mask(rng.random((rows, len(columns))) < gaps)
    if model.clock:
        frame.insert(0, "time", pd.date_range("2024-03-01 05:00", periods=rows, freq="h"))
    return frame


def blanked(frame, model, first):
    """The frame without its targets from row `first` on."""
    frame = frame.copy()
    frame.loc[first:, list(model.roles.targets)] = np.nan
    return frame
