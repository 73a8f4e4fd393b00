"""Step, Bode and static-curve plots, each with a panel for every target and input."""

import math
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from narxsearch.analysis.linearisation import Linearisation
from narxsearch.analysis.summary import TimeUnit, step_response
from narxsearch.text import printable, shortened

BLUE, ORANGE, GREY = "#1f6fb2", "#d9730d", "#777777"
MOST_INPUTS, MOST_TARGETS = 6, 8
FREQUENCIES, STATIC_POINTS = 300, 31


def step_figure(found: Linearisation) -> Figure:
    """Return the change of each target after a unit step in each input."""
    unit, response, (orders, gains) = TimeUnit.of(found.model), step_response(found), found.gain
    figure, panels = _grid(found, f"time ({unit.plural})")
    for target, place, (axes,) in panels:
        times = unit.row * np.arange(-1, len(response))
        axes.plot(times, np.r_[0, response[:, target, place]], color=BLUE, drawstyle="steps-post")
        if not orders[target, place] and not any(pole.grows for pole in found.poles):
            axes.axhline(gains[target, place], color=GREY, linestyle="--", linewidth=0.8)
    return figure


def bode_figure(found: Linearisation) -> Figure:
    """Return the gain and the phase up to the Nyquist frequency."""
    unit = TimeUnit.of(found.model)
    slowest = max((pole.time_constant for pole in found.poles if pole.time_constant < math.inf), default=1)
    resonances = [2 * np.pi / pole.period for pole in found.poles if pole.decays and pole.value.imag]
    angles = np.union1d(np.geomspace(min(0.05 / slowest, 0.01), 0.999 * np.pi, FREQUENCIES), resonances)
    response = found.frequency_response(angles)
    frequencies = angles / (2 * np.pi * unit.row)
    figure, panels = _grid(found, f"frequency ({'Hz' if unit.name == 's' else f'cycles per {unit.name}'})", 2)
    for target, place, (upper, lower) in panels:
        values, dead = response[:, target, place], np.nan_to_num(found.dead_rows[target, place])
        values = np.where(values == 0, np.nan, values)
        upper.semilogx(frequencies, 20 * np.log10(np.abs(values)), color=BLUE)
        # A long dead time turns the phase too fast to unwrap.
        phase = np.unwrap(np.angle(values * np.exp(1j * angles * dead))) - angles * dead
        lower.semilogx(frequencies, np.degrees(phase), color=ORANGE)
        if not place:
            upper.set_ylabel(f"{_label(found.model.roles.targets[target])}\ngain (dB)")
            lower.set_ylabel("phase (°)")
    return figure


def static_figure(found: Linearisation) -> Figure:
    """Return the equilibrium of each target over each input's training range; for an integrator, its ramp."""
    model, unit = found.model, TimeUnit.of(found.model)
    figure, panels = _grid(found, "")
    curves = []
    for place, feature in enumerate(found.point.inputs[:MOST_INPUTS]):
        held, usual = float(found.point.values[feature.column]), feature.mean + 2 * feature.scale * np.array([-1, 1])
        ends = [*(model.input_ranges[feature.column] if model.input_ranges else usual), held]
        values = np.linspace(min(ends), max(ends), STATIC_POINTS)
        curves.append((held, values, *found.static_curve(place, values)))
    for target, place, (axes,) in panels:
        held, values, levels, ramps = curves[place]
        if found.gain[0][target].any():
            curve, marked = ramps[:, target] / unit.row, found.ramp[target] / unit.row
            axes.set_ylabel("" if place else f"{_label(model.roles.targets[target])}\nchange per {unit.name}")
        else:
            curve, marked = model.bounded(levels[:, target]), model.bounded(found.level)[target]
        axes.plot(values, curve, color=BLUE)
        axes.plot([held], [marked], "o", color=ORANGE)
    return figure


def _grid(found: Linearisation, below: str, stacked: int = 1) -> tuple[Figure, Iterator[tuple[int, int, list[Axes]]]]:
    """Return a figure, and for each target and input its `stacked` panels. `below` is by default the input."""
    targets, inputs = found.model.roles.targets[:MOST_TARGETS], found.input_names[:MOST_INPUTS]
    size = (max(6.4, 3.2 * len(inputs)), 0.9 + len(targets) * (1.4 + 0.9 * stacked))
    figure = Figure(figsize=size, layout="constrained")
    grid = figure.subplots(stacked * len(targets), len(inputs), sharex="col", squeeze=False)
    for axes in grid.flat:
        axes.grid(color="#e5e5e5")
        axes.spines[["top", "right"]].set_visible(False)
    for place, name in enumerate(inputs):
        grid[0, place].set_title(f"from {_label(name)}" if below else "", fontsize="medium")
        grid[-1, place].set_xlabel(below or _label(name))
    for target, name in enumerate(targets):
        grid[stacked * target, 0].set_ylabel(_label(name))
    pairs = np.ndindex(len(targets), len(inputs))
    return figure, ((row, place, list(grid[stacked * row : stacked * (row + 1), place])) for row, place in pairs)


def _label(name: str) -> str:
    """Return a column's name as plain text, which matplotlib will not read as mathematics."""
    return shortened(printable(name), 32).replace("$", r"\$")
