"""A step as an ONNX graph in double precision. Its state is each signal with its past, then two counters."""

import json
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from onnx import NodeProto, TensorProto, helper, numpy_helper

from narxsearch.export.step import STAMP, Step, Sum, description
from narxsearch.models.ensemble import quantiles
from narxsearch.models.graph import LOG_FLOOR
from narxsearch.models.guard import FAR
from narxsearch.reading.times.clock import DAY
from narxsearch.series.features import Feature
from narxsearch.version import __version__

OPSET, IR_VERSION = 17, 8


class Graph:
    """Collects nodes. An operand is the name of a tensor, or a constant."""

    def __init__(self) -> None:
        self.nodes: list[NodeProto] = []
        self.constants: list[TensorProto] = []

    def __call__(self, operator: str, *operands: Any, output: str = "", **attributes: Any) -> str:
        output = output or f"{operator.lower()}{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, list(map(self._named, operands)), [output], **attributes))
        return output

    def _named(self, operand: Any) -> str:
        if isinstance(operand, str):
            return operand
        array = operand if isinstance(operand, np.ndarray) else np.array(operand, dtype=float)
        self.constants.append(numpy_helper.from_array(array, f"constant{len(self.constants)}"))
        return self.constants[-1].name

    def take(self, tensor: str, places: Sequence[int]) -> str:
        return self("Gather", tensor, _whole(places))

    def put(self, tensor: str, places: Sequence[int], values: str) -> str:
        return self("ScatterElements", tensor, _whole(places), values)

    def number(self, flags: str) -> str:
        return self("Cast", flags, to=TensorProto.DOUBLE)

    def finite(self, tensor: str) -> str:
        return self("Less", self("Abs", tensor), math.inf)

    def total(self, tensor: str, axis: int, keep: bool = False) -> str:
        return self("ReduceSum", tensor, _whole([axis]), keepdims=int(keep))

    def clip(self, tensor: str, low: float | None, high: float | None = None) -> str:
        """NaN stays NaN, which runtimes do not promise of Clip, Min and Max."""
        for beyond, bound in (("Less", low), ("Greater", high)):
            if bound is not None:
                tensor = self("Where", self(beyond, tensor, bound), bound, tensor)
        return tensor


_ACTIVATE: dict[str, Callable[[Graph, str], str]] = {
    "linear": lambda g, x: x,
    "tanh": lambda g, x: g("Tanh", x),
    "sigmoid": lambda g, x: g("Add", g("Mul", g("Tanh", g("Mul", x, 0.5)), 0.5), 0.5),
    "squareplus": lambda g, x: g("Mul", g("Add", x, g("Sqrt", g("Add", g("Mul", x, x), 1))), 0.5),
    "square": lambda g, x: g("Mul", x, x),
    "abs": lambda g, x: g("Abs", x),
    "sign": lambda g, x: g("Where", g("Less", x, 0), -1, g("Where", g("Greater", x, 0), 1, x)),
    "sqrt": lambda g, x: g("Sqrt", g.clip(x, 0)),
    "sin": lambda g, x: g("Sin", x),
    "saturation": lambda g, x: g.clip(x, -1, 1),
    "deadzone": lambda g, x: g("Sub", x, g.clip(x, -1, 1)),
    "exp": lambda g, x: g("Exp", x),
    "log": lambda g, x: g("Log", g.clip(x, LOG_FLOOR)),
    "reciprocal": lambda g, x: g("Div", 1, x),
}


def onnx_bytes(step: Step) -> bytes:
    graph, size, targets = Graph(), step.size, len(step.roles.targets)
    rows, unmeasured_rows = graph.take("state", [size]), graph.take("state", [size + 1])
    started = graph("Greater", rows, 0)
    values = graph("Concat", [1], graph("Slice", "state", _whole([0]), _whole([size - 1])), axis=0)

    def pad(values: str, signals: list[str], padding: str) -> str:
        """Return the values with these signals' past set to `padding`, if this is the first row."""
        past = [step.slots[signal] + 1 + back for signal in signals for back in range(step.depths[signal])]
        if not past:
            return values
        owners = np.repeat(np.arange(len(signals)), [step.depths[signal] for signal in signals]).tolist()
        return graph.put(values, past, graph("Where", started, graph.take(values, past), graph.take(padding, owners)))

    if step.features:
        features = graph("Concat", *(_feature(graph, step, feature, values) for feature in step.features), axis=0)
        signals = [feature.name for feature in step.features]
        values = pad(graph.put(values, [step.slots[signal] for signal in signals], features), signals, features)
    for layer in step.layers:
        values = graph.put(values, [step.slots[unit.signal] for unit in layer], _layer(graph, step, layer, values))

    signals, units = [output.signal for output in step.outputs], [output.unit for output in step.outputs]
    outputs = graph.take(values, [step.slots[unit] for unit in units])
    rows_ahead = graph("Add", unmeasured_rows, 1)
    predictions = _unscaled(graph, step, outputs)
    if step.guards:
        predictions, values = _guarded(graph, step, predictions, values)
    estimates = _combined(graph, step, predictions, rows_ahead)
    estimates = graph.clip(estimates, *step.bounds)
    if step.gates:
        estimates = graph("Mul", estimates, graph.take(values, [step.slots[signal] for signal in step.gates]))
    graph("Identity", estimates, output="estimates")

    measured = graph.take("measured", list(range(targets)) * len(step.predictors))
    known = graph.finite(measured)
    scaled = graph("Where", known, _scaled(graph, step, measured), 0)
    taken = graph("Where", known, scaled, outputs)
    remembered = graph("Where", graph("Less", rows, [output.settling for output in step.outputs]), taken, outputs)
    values = graph.put(values, [step.slots[signal] for signal in signals], taken)
    values = graph.put(values, [step.slots[unit] for unit in units], remembered)
    values = pad(pad(values, signals, scaled), units, scaled)
    any_known = graph("Greater", graph.total(graph.number(known), 0, keep=True), 0)
    unmeasured_rows = graph("Where", any_known, 0, graph("Min", rows_ahead, step.last_step - 1))
    graph("Concat", values, graph("Add", rows, 1), unmeasured_rows, axis=0, output="next_state")
    return _serialised(graph, step)


def _serialised(graph: Graph, step: Step) -> bytes:
    def vectors(**sizes: int) -> list[Any]:
        return [helper.make_tensor_value_info(name, TensorProto.DOUBLE, [size]) for name, size in sizes.items()]

    targets, state = len(step.roles.targets), step.size + 2
    given = vectors(inputs=len(step.roles.inputs), measured=targets, state=state) + vectors(time=1) * step.timed
    model = helper.make_model(
        helper.make_graph(graph.nodes, "step", given, vectors(estimates=targets, next_state=state), graph.constants),
        opset_imports=[helper.make_opsetid("", OPSET)],
        ir_version=IR_VERSION,
        producer_name="narxsearch",
        producer_version=__version__,
        doc_string=f"{STAMP} One row a call. The first state is zeros, and NaN stands for a value that is not known.",
    )
    helper.set_model_props(model, {key: json.dumps(value) for key, value in description(step).items()})
    return bytes(model.SerializeToString())


def _feature(graph: Graph, step: Step, feature: Feature, values: str) -> str:
    raw = given = "time" if feature.column == len(step.roles.inputs) else graph.take("inputs", [feature.column])
    if feature.kind == "filled":
        raw = given = graph("Where", graph.finite(given), given, feature.parameter)
    if feature.kind == "weekday":
        day = graph("Mod", graph("Floor", graph("Div", given, DAY)), 7, fmod=1)
        raw = graph("Mod", graph("Add", day, 10), 7, fmod=1)  # 7 + 3, as a remainder before 1970 is negative
    if feature.kind in ("level", "weekday"):
        raw = graph.number(graph("Equal", raw, feature.parameter))
    if feature.kind in ("sin", "cos"):
        angle = graph("Mul", graph("Mod", given, feature.parameter, fmod=1), 2 * math.pi / feature.parameter)
        # Many runtimes have Sin in double precision, but not Cos.
        raw = graph("Sin", graph("Add", angle, math.pi / 2) if feature.kind == "cos" else angle)
    scaled = graph("Div", graph("Sub", raw, feature.mean), feature.scale)
    return graph("Where", graph.finite(given), scaled, graph.take(values, [step.slots[feature.name] + 1]))


def _layer(graph: Graph, step: Step, layer: list[Sum], values: str) -> str:
    links = [link for unit in layer for link in unit.links]
    net = graph("Identity", [0] * len(layer))
    if links:
        sources = graph.take(values, [step.slots[link.signal] + link.delay for link in links])
        terms = graph("Mul", sources, [link.weight for link in links])
        if layer[0].activation == "product":
            return graph("Mul", *(graph.take(terms, range(first, len(links), 2)) for first in (0, 1)))
        into = [place for place, unit in enumerate(layer) for _ in unit.links]
        net = graph("ScatterElements", net, _whole(into), terms, reduction="add")
    return _ACTIVATE[layer[0].activation](graph, net)


def _scaled(graph: Graph, step: Step, measured: str) -> str:
    kinds, means, scales, floors = zip(*(output.transform for output in step.outputs), strict=True)
    warped = measured
    for kind, operator in (("log", "Log"), ("sqrt", "Sqrt")):
        if kind in kinds:
            warped = graph("Where", np.array(kinds) == kind, graph(operator, graph("Max", measured, floors)), warped)
    scaled = graph("Div", graph("Sub", warped, means), scales)
    if "asinh" not in kinds:
        return scaled
    # ONNX Runtime has no Asinh or Sinh of doubles.
    size = graph(
        "Log", graph("Add", graph("Abs", scaled), graph("Sqrt", graph("Add", graph("Mul", scaled, scaled), 1.0)))
    )
    return graph("Where", np.array(kinds) == "asinh", graph("Mul", graph("Sign", scaled), size), scaled)


def _unscaled(graph: Graph, step: Step, outputs: str) -> str:
    kinds, means, scales, _ = zip(*(output.transform for output in step.outputs), strict=True)
    if "asinh" in kinds:
        sinh = graph("Mul", graph("Sub", graph("Exp", outputs), graph("Exp", graph("Neg", outputs))), 0.5)
        outputs = graph("Where", np.array(kinds) == "asinh", sinh, outputs)
    plain = warped = graph("Add", graph("Mul", outputs, scales), means)
    if "log" in kinds:
        plain = graph("Where", np.array(kinds) == "log", graph("Exp", warped), plain)
    if "sqrt" in kinds:
        root = graph.clip(warped, 0)
        plain = graph("Where", np.array(kinds) == "sqrt", graph("Mul", root, root), plain)
    return plain


def _guarded(graph: Graph, step: Step, predictions: str, values: str) -> tuple[str, str]:
    """Return the predictions without those that diverge, and the values with this row's measurements as the last."""
    signals, levels, reaches = zip(*step.guards, strict=True)
    offset = graph.take(values, [step.slots[signal] + 1 for signal in signals])
    each = list(range(len(signals))) * len(step.predictors)
    last = graph.take(graph("Add", offset, levels), each)
    limit = graph.take(graph("Mul", graph("Add", graph("Abs", offset), reaches), FAR), each)
    near = graph("LessOrEqual", graph("Abs", graph("Sub", predictions, last)), limit)
    offset = graph("Where", graph.finite("measured"), graph("Sub", "measured", levels), offset)
    values = graph.put(values, [step.slots[signal] for signal in signals], offset)
    return graph("Where", near, predictions, last), values


def _combined(graph: Graph, step: Step, predictions: str, rows_ahead: str) -> str:
    if len(step.predictors) == 1:
        return predictions
    predictions = graph("Reshape", predictions, _whole([len(step.predictors), -1]))
    steps = np.array([[predictor.step] for predictor in step.predictors], dtype=float)
    active = graph("Or", steps == 0, graph("Equal", steps, rows_ahead))
    ensemble_weights = graph("Where", active, [[predictor.ensemble_weight] for predictor in step.predictors], 0)
    shares = graph("Div", ensemble_weights, graph.total(ensemble_weights, 0))
    if step.combine != "mean":
        no_greater = graph("LessOrEqual", predictions, graph("Unsqueeze", predictions, _whole([1])))
        below = graph.total(graph("Mul", graph.number(no_greater), shares), 1)
        sides = [graph("Where", graph("Less", below, q), math.inf, predictions) for q in quantiles(step.combine)]
        low, high = (graph("ReduceMin", side, axes=[0], keepdims=0) for side in sides)
        predictions = graph("Max", low, graph("Where", graph("LessOrEqual", predictions, high), predictions, high))
    return graph.total(graph("Mul", graph("Where", active, predictions, 0), shares), 0)


def _whole(numbers: Sequence[int]) -> np.ndarray:
    return np.array(numbers, dtype=np.int64)
