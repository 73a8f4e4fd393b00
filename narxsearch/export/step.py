"""A model lowered to the tables of one step, which every exported format runs.

A signal is a named value with a history of its own depth. A step moves every history back by a row, sets the
features, computes the units in order, guards and combines the networks' outputs, and then takes in the measured
targets.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

from narxsearch.models.ensemble import Member
from narxsearch.models.graph import BIAS, Network
from narxsearch.models.guard import guarding
from narxsearch.models.model import FittedModel
from narxsearch.series.features import Feature
from narxsearch.series.recordings import Input, Roles
from narxsearch.series.transforms import Transform
from narxsearch.text import counted
from narxsearch.version import __version__

ONE = "1"
# Every exported file holds these words, by which a later export knows that it may replace the file.
MARK = "Exported by narxsearch"
STAMP = f"{MARK} {__version__}."


class Link(NamedTuple):
    weight: float
    signal: str
    delay: int


class Sum(NamedTuple):
    """A unit: its activation of the sum of its links, or the product of its two links."""

    signal: str
    activation: str
    trained: list[Link]
    fixed: list[Link]

    @property
    def links(self) -> list[Link]:
        return self.trained + self.fixed


class Output(NamedTuple):
    """One network's view of one target. `signal` takes the measured value, or else that of `unit`.
    In the first `settling` rows, `unit` remembers the measured value too, since its own came from padding."""

    signal: str
    unit: str
    transform: Transform
    settling: int


class Predictor(NamedTuple):
    ensemble_weight: float
    step: int
    outputs: list[Output]


class Guard(NamedTuple):
    """One target's guard against divergence. `signal` holds the last measured value less `level`, so it starts at 0."""

    signal: str
    level: float
    reach: float


@dataclass(frozen=True)
class Step:
    roles: Roles  # its inputs end with those in `events`
    timed: bool
    depths: dict[str, int]  # the rows of each signal's past that are kept
    # Each is named as its signal, and time is the column after the inputs. One of the kind "filled" takes
    # `parameter` for a value that is not known, where the others hold their last value.
    features: list[Feature]
    layers: list[list[Sum]]  # the units of a layer share an activation, and need only earlier layers of this row
    predictors: list[Predictor]
    combine: str
    bounds: tuple[float | None, float | None]
    events: dict[str, str]  # the inputs that a step cannot compute, each with what the caller should pass
    guards: list[Guard]  # by target, or none
    gates: list[str]  # by target, or none: the signal, 0 while it is closed and else 1, that multiplies its estimate

    @property
    def units(self) -> list[Sum]:
        return [unit for layer in self.layers for unit in layer]

    @property
    def outputs(self) -> list[Output]:
        return [output for predictor in self.predictors for output in predictor.outputs]

    @property
    def last_step(self) -> int:
        """The rows without a measurement after which the ensemble weights no longer change."""
        return max(1, *(predictor.step for predictor in self.predictors))

    @property
    def settling(self) -> int:
        """The most rows in which any network still settles. A step counts rows no further."""
        return max(1, *(output.settling for output in self.outputs))

    @property
    def size(self) -> int:
        return sum(self.depths.values()) + len(self.depths)

    @cached_property
    def slots(self) -> dict[str, int]:
        """Where each signal starts in a flat state. Its past follows it, so one shift of the state ages them all."""
        return dict(
            zip(self.depths, accumulate((depth + 1 for depth in self.depths.values()), initial=0), strict=False)
        )


class Names:
    """Hands out names that differ from each other."""

    def __init__(self, taken: Iterable[str]) -> None:
        self._uses = dict.fromkeys(taken, 1)

    def new(self, wanted: str) -> str:
        name = wanted
        while name in self._uses:
            self._uses[wanted] += 1
            name = f"{wanted}_{self._uses[wanted]}"
        self._uses[name] = 1
        return name


def member_prefixes(model: FittedModel) -> list[str]:
    count = len(model.ensemble.members)
    return [f"net{index + 1}_" for index in range(count)] if count > 1 else [""]


def sampling_time(model: FittedModel) -> float:
    """Return the time between two rows: in seconds, or in the time column's own numbers, or 1 without a clock."""
    return float(model.clock.step_seconds or model.clock.step) if model.clock else 1.0


def is_event(feature: Feature) -> bool:
    """Whether a feature needs later rows or a holiday calendar, which a step does not have."""
    return feature.ahead > 0 or feature.kind == "holiday"


def feature_signals(model: FittedModel) -> list[str]:
    """Return the name of each of the model's features in its step."""
    names = Names([ONE])
    return [names.new(feature.name) for feature in model.features]


def lower(model: FittedModel) -> Step:
    """Return the model's step."""
    shared = [ONE, *feature_signals(model)]
    names = Names(shared)
    depths = {ONE: 0}
    layers: dict[tuple[int, str], list[Sum]] = {}
    predictors = []
    for prefix, member in zip(member_prefixes(model), model.ensemble.members, strict=True):
        own = [*model.roles.targets, *(unit.name for unit in member.network.units)]
        signals = shared + [names.new(prefix + name) for name in own]
        depths |= dict.fromkeys(signals[len(shared) :], 0)
        for level, unit in _units(member.network, signals):
            layers.setdefault((level, unit.activation), []).append(unit)
            for _, signal, delay in unit.links:
                depths[signal] = max(depths.get(signal, 0), delay)
        predictors.append(_predictor(member, signals))
    gates = []
    for target, name in enumerate(model.roles.targets) if any(f.closures for f in model.features) else ():
        stages = _gate(model.features, shared[1:], target, names, name)
        for level, units in enumerate(stages, 1):
            for unit in units:
                layers.setdefault((level, unit.activation), []).append(unit)
                depths |= {
                    signal: depths.get(signal, 0) for signal in (*(link.signal for link in unit.links), unit.signal)
                }
        gates.append(stages[-1][0].signal)
    read = {name: feature for name, feature in zip(shared[1:], model.features, strict=True) if name in depths}
    columns = Names(model.roles.names)
    further = {name: columns.new(feature.name) for name, feature in read.items() if is_event(feature)}
    roles = model.roles._replace(inputs=(*model.roles.inputs, *map(Input, further.values())))
    features = []
    for name, feature in read.items():
        depths[name] = max(depths[name], 1)  # A gap holds the row before.
        if name in further:
            column = len(model.roles.inputs) + list(further).index(name)
            feature = feature._replace(kind="filled", column=column, parameter=feature.usual)
        elif feature.kind == "past":
            feature = feature._replace(kind="filled", parameter=feature.mean)
        features.append(
            feature._replace(name=name, column=feature.column if feature.column >= 0 else len(roles.inputs))
        )
    timed = any(feature.column == len(roles.inputs) for feature in features)
    events = {column: _event_text(model, read[name]) for name, column in further.items()}
    ordered = [layers[key] for key in sorted(layers)]
    combine = model.ensemble.combine if len(predictors) > 1 else "mean"
    table = guarding(model.table, model.features)
    guards = [
        Guard(names.new(f"{name}_last"), float(table["level"][target, 0]), float(table["reach"][target, 0]))
        for target, name in enumerate(model.roles.targets)
        if "reach" in table
    ]
    depths |= {guard.signal: 1 for guard in guards}
    return Step(roles, timed, depths, features, ordered, predictors, combine, model.bounds, events, guards, gates)


def _gate(features: Sequence[Feature], signals: list[str], target: int, names: Names, name: str) -> list[list[Sum]]:
    """The stages of a target's gate: 1 or -1 for each closure, whether all of those are 1, and that as 1 or 0."""
    tests = [
        Sum(
            names.new(f"{name}_{signal}_open"),
            "sign",
            [],
            [Link(-side * feature.scale, signal, 0), Link(side * (threshold - feature.mean), ONE, 0)],
        )
        for feature, signal in zip(features, signals, strict=True)
        for closed, side, threshold in feature.closures
        if closed == target
    ]
    links = [Link(1.0 - len(tests), ONE, 0), *(Link(1.0, test.signal, 0) for test in tests)]
    every = Sum(names.new(f"{name}_all_open"), "sign", [], links)
    return [
        tests,
        [every],
        [Sum(names.new(f"{name}_gate"), "linear", [], [Link(0.5, s, 0) for s in (ONE, every.signal)])],
    ]


def _event_text(model: FittedModel, feature: Feature) -> str:
    row = f"{counted(feature.ahead, 'row')} ahead" if feature.ahead else "in this row"
    if feature.kind == "holiday":
        what = f"the number of public holidays of {feature.region}"
    else:
        name, _, levels = model.roles.inputs[feature.column]
        what = f"the value of {name}"
        if feature.kind == "level" and feature.parameter in range(len(levels)):
            what = f"1, or else 0, for whether {name} is {levels[int(feature.parameter)]}"
    return f"{what} {row}; {feature.usual:g} if not given"


def _units(network: Network, signals: list[str]) -> Iterable[tuple[int, Sum]]:
    """Each unit, with the length of the longest chain of units that feeds it within a row."""
    own = signals[network.first_unit :]
    units = [Sum(name, unit.activation, [], []) for name, unit in zip(own, network.units, strict=True)]
    for source, into, delay, weight, fixed in network.whole_delays().edges:
        link = Link(float(weight), signals[source], 0 if source == BIAS else int(delay))
        (units[into].fixed if fixed else units[into].trained).append(link)
    levels: dict[str, int] = {}
    for unit in units:
        levels[unit.signal] = 1 + max((levels.get(s, 0) for _, s, delay in unit.links if not delay), default=0)
    return zip(levels.values(), units, strict=True)


def _predictor(member: Member, signals: list[str]) -> Predictor:
    network = member.network
    outputs = [
        Output(signals[network.first_target + target], signals[network.first_unit + unit], transform, network.depth)
        for target, (unit, transform) in enumerate(zip(network.outputs, member.transforms, strict=True))
    ]
    return Predictor(float(member.ensemble_weight), member.step, outputs)


def description(step: Step) -> dict[str, object]:
    """What the caller of a binary format has to know, and cannot read in its source."""
    return {
        "inputs": [column.name for column in step.roles.inputs],
        "targets": list(step.roles.targets),
        "levels": {column.name: list(column.levels) for column in step.roles.inputs if column.levels},
        "state_size": step.size + 2,
        **({"events": step.events} if step.events else {}),
    }
