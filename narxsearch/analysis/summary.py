"""What `analyse` prints: the equilibrium, and the gains, dead times and poles about it."""

import math
import textwrap
from typing import NamedTuple

import numpy as np

from narxsearch.analysis.linearisation import Linearisation
from narxsearch.analysis.poles import Pole
from narxsearch.export.equations import symbol
from narxsearch.models.model import FittedModel
from narxsearch.reading.times.clock import DAY, HOUR, MINUTE, WEEK, YEAR
from narxsearch.text import aligned, counted, printable

MOST_POLES = 10
LEAST_ROWS, MOST_ROWS = 20, 20_000
_UNITS = (("year", YEAR), ("month", YEAR / 12), ("week", WEEK), ("day", DAY), ("h", HOUR), ("min", MINUTE), ("s", 1))


class TimeUnit(NamedTuple):
    """The unit in which times are written, and how many of it a row lasts."""

    name: str
    row: float

    @staticmethod
    def of(model: FittedModel) -> "TimeUnit":
        clock = model.clock
        if clock is None:
            return TimeUnit("row", 1.0)
        if clock.step_seconds is None:
            return TimeUnit("time unit", clock.step)
        if clock.unit == "workday":
            return TimeUnit("business day", clock.step)
        name, size = next((unit for unit in _UNITS if clock.step_seconds >= 0.999 * unit[1]), _UNITS[-1])
        return TimeUnit(name, clock.step_seconds / size)

    @property
    def plural(self) -> str:
        return self.name if self.name in ("h", "min", "s") else f"{self.name}s"

    def written(self, rows: float) -> str:
        number = f"{rows * self.row:.4g}"
        return f"{number} {self.name if number == '1' else self.plural}" if math.isfinite(rows) else "-"


def step_response(found: Linearisation) -> np.ndarray:
    """Return the response [row, target, input] to unit steps, for long enough that it settles or clearly does not."""
    slowest = max((pole.time_constant for pole in found.poles if pole.decays), default=0)
    longest = max((pole.period for pole in found.poles if not pole.decays and pole.period < math.inf), default=0)
    growth = min((pole.time_constant for pole in found.poles if pole.grows), default=math.inf)
    taps = max(network.linear.longest_tap for network in found.networks)
    rows = 1.5 * taps + min(max(6 * slowest, 3 * longest), 3 * growth)
    return found.system.impulse_response(int(min(LEAST_ROWS + rows, MOST_ROWS))).cumsum(axis=0)


def summary(found: Linearisation) -> list[str]:
    """Return the lines that `analyse` prints."""
    model, unit = found.model, TimeUnit.of(found.model)
    held = [
        f"{symbol(model.roles.inputs[column].name)} = {repr(value) if isinstance(value, str) else f'{value:.6g}'}"
        for column, value in sorted(found.point.values.items())
    ]
    levels = [f"{symbol(name)} = {level:.6g}" for name, level in zip(model.roles.targets, found.level, strict=True)]
    rows = [
        ("sampling time", unit.written(1) + (" (the data has no clock)" if model.clock is None else "")),
        *([("inputs", ", ".join(held))] if held else []),
        ("linearised at" if found.ramp.any() else "equilibrium", ", ".join(levels)),
        ("behaviour", _behaviour(found)),
    ]
    if np.isfinite(found.ramp).all() and found.ramp.any():
        ramps = zip(model.roles.targets, found.ramp / unit.row, strict=True)
        rows.append(("ramp", ", ".join(f"{symbol(name)} {ramp:+.4g} per {unit.name}" for name, ramp in ramps)))
    lines = [*aligned(rows), "", "Step response", *aligned(_responses(found, unit), "  "), ""]
    lines += _poles(found.poles, unit)
    notes = _notes(found)
    return list(map(printable, [*lines, *([""] if notes else []), *notes]))


def _behaviour(found: Linearisation) -> str:
    if any(pole.grows for pole in found.poles):
        verdict = "unstable: a free run leaves this point"
    elif any(pole.integrates for pole in found.poles):
        verdict = "integrator: a step gives a ramp, and the level depends on the past"
    elif not all(pole.decays for pole in found.poles):
        verdict = "undamped: an oscillation never dies away"
    else:
        verdict = "" if np.isnan(found.ramp).any() else "stable"
    missing = "no equilibrium was found, and this point comes nearest to one" if np.isnan(found.ramp).any() else ""
    return "; ".join(filter(None, [verdict, missing]))


def _responses(found: Linearisation, unit: TimeUnit) -> list[tuple[str, ...]]:
    orders, gains = found.gain
    response, stable = step_response(found), not any(pole.grows for pole in found.poles)
    rows: list[tuple[str, ...]] = [("from", "to", "gain", "dead time", "63 % after", "overshoot")]
    for place, name in enumerate(found.input_names):
        for target, target_name in enumerate(found.model.roles.targets):
            order, gain, dead = orders[target, place], gains[target, place], found.dead_rows[target, place]
            per = f" per {unit.name}{f'^{order}' if order > 1 else ''}" if order else ""
            rise = overshoot = "-"
            curve = response[:, target, place]
            if stable and not order and abs(gain) > 1e-6 * np.abs(curve).max():
                rise = unit.written(_crossing(curve / gain, 1 - 1 / math.e))
                overshoot = f"{max((curve / gain).max() - 1, 0):.0%}".replace("%", " %")
            pair = (symbol(name) if found.point.inputs else name, symbol(target_name))
            rows.append((*pair, f"{gain / unit.row**order + 0:.5g}{per}", unit.written(dead), rise, overshoot))
    return rows


def _crossing(curve: np.ndarray, level: float) -> float:
    """Return the row, interpolated, at which the curve first reaches the level."""
    row = int(np.argmax(curve >= level))
    if curve[row] < level:
        return math.nan
    return row - (curve[row] - level) / (curve[row] - curve[row - 1]) if row else 0.0


def _poles(poles: list[Pole], unit: TimeUnit) -> list[str]:
    if not poles:
        return ["Poles: none but those of delays"]
    chosen = sorted(poles, key=lambda pole: (not pole.grows, not pole.integrates, pole.decays, -pole.share))[
        :MOST_POLES
    ]
    rows: list[tuple[str, ...]] = [("pole", "time constant", "period", "damping", "")]
    for pole in (pole for pole in poles if any(pole is other for other in chosen)):
        value = f"{pole.value.real:.5g}" + (f" +/- {pole.value.imag:.5g}j" if pole.value.imag else "")
        kind = "unstable" if pole.grows else "integrator" if pole.integrates else "" if pole.decays else "undamped"
        damping = f"{pole.damping:.3g}" if pole.period < math.inf else "-"
        rows.append((value, unit.written(pole.time_constant), unit.written(pole.period), damping, kind))
    more = [f"  and {len(poles) - len(chosen):,} more, of less effect"] if len(poles) > len(chosen) else []
    return ["Poles, slowest first", *aligned(rows, "  "), *more]


def _notes(found: Linearisation) -> list[str]:
    model, notes = found.model, []
    if isinstance(warnings := model.about.get("warnings"), list):
        notes += [line for warning in warnings for line in textwrap.wrap(f"Warning: {warning}", 110)]
    if len(found.networks) > 1:
        notes.append(f"Like poles of the {len(found.networks)} networks are averaged, and rare ones are left out.")
    if found.outweighed.any():
        notes.append(
            f"Left out, as the others outweigh them: {counted(found.outweighed.sum(), 'network')} that never settle."
        )
    for column, (low, high) in enumerate(model.input_ranges):
        value = found.point.values.get(column)
        if isinstance(value, float) and not low <= value <= high:
            name = symbol(model.roles.inputs[column].name)
            notes.append(f"{name} = {value:.6g} is outside the training range, {low:.6g} to {high:.6g}.")
    if (model.bounded(found.level) != found.level)[np.isfinite(found.level)].any():
        notes.append("This point is beyond the model's bounds, which clip its predictions but not these figures.")
    if model.calendar:
        notes.append("Calendar terms are held at their means.")
    if model.horizon:
        notes.append(
            f"The model was chosen to forecast {counted(model.horizon, 'row')} ahead, not for a long free run."
        )
    return notes
