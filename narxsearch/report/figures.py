"""Matplotlib figures that need no display and are cheap to draw. Importing this module imports matplotlib."""

import io
import re
import warnings
from base64 import b64encode
from collections.abc import Sequence
from typing import Any

import matplotlib
import matplotlib.figure
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import Locator, LogLocator, MaxNLocator, NullLocator

from narxsearch.report.markup import Markup, printable, tag
from narxsearch.text import shortened

INK, SOFT, RULE, GREY = "#1d2633", "#5c6879", "#e4e8ee", "#76818f"
BLUE, SKY, ORANGE, GREEN, PURPLE, RED, OLIVE = (
    "#1f66d0",
    "#5aa5e6",
    "#d9680b",
    "#1f9e74",
    "#9560cf",
    "#d6456f",
    "#a08a12",
)
FONT_SIZE = 9
# Margins are fixed, in inches, since a layout engine would draw every figure twice.
LEFT, RIGHT, TITLE, TICKS, X_LABEL, LEGEND_ROW = 0.7, 0.25, 0.36, 0.25, 0.25, 0.21
MOST_POINTS = 1600
# A "$" in a column's name is not mathematics.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False, "fontsize": FONT_SIZE, "color": SOFT}


class Figure(matplotlib.figure.Figure):
    """A figure that pyplot does not manage: it opens no window, and a notebook shows it once, as a cell's value."""

    def _repr_png_(self) -> bytes:
        return _saved(self, "png")


def stacked(width: float, heights: Sequence[float], x_label: str, legend_rows: int = 1) -> tuple[Figure, list[Axes]]:
    """Return a figure with one plot above another. Sizes are in inches."""
    bottom = X_LABEL + LEGEND_ROW * legend_rows + 0.08
    top = total = bottom + sum(heights) + len(heights) * (TITLE + TICKS)
    figure = Figure((width, total), dpi=100, facecolor="white")
    figure.set_layout_engine("none")
    for height in heights:
        top -= TITLE + height
        axes = figure.add_axes((LEFT / width, top / total, 1 - (LEFT + RIGHT) / width, height / total))
        top -= TICKS
        axes.set(facecolor="white", axisbelow=True, frame_on=False)
        axes.tick_params(bottom=False, left=False, labelsize=FONT_SIZE, labelcolor=SOFT, pad=1)
        axes.grid(color=RULE, linewidth=0.8)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(6 if height > 1.3 or axis is axes.xaxis else 3, steps=[1, 2, 5, 10]))
            axis.get_offset_text().set(color=SOFT, fontsize=FONT_SIZE)
            # With a place of its own, a label does not measure the ticks.
            axis.set_label_coords(*((0.5, -TICKS / height) if axis is axes.xaxis else (-0.1, 0.5)))
    figure.axes[-1].set_xlabel(fitted(x_label, 60), **PLAIN)
    return figure, figure.axes


def title(axes: Axes, text: str) -> None:
    letters = round(12 * axes.bbox.width / axes.figure.dpi)
    axes.set_title(fitted(text, letters), loc="left", y=1.0, pad=13, fontweight="bold", **PLAIN)


def legend(figure: Figure, entries: dict[str, Any], columns: int) -> None:
    """Put a legend under the plots. `entries` maps each label to what was drawn for it."""
    box = figure.legend(
        list(entries.values()),
        ["-"] * len(entries),  # Matplotlib hides a label that starts with "_".
        loc="lower center",
        ncols=columns,
        frameon=False,
        fontsize=FONT_SIZE,
        borderaxespad=0,
        columnspacing=1.3,
        handletextpad=0.5,
    )
    letters = round(14 * figure.get_figwidth() / columns) - 4
    for text, label in zip(box.get_texts(), entries, strict=True):
        text.set(text=fitted(label, letters), **PLAIN)


def fitted(text: str, letters: int) -> str:
    return shortened(printable(text), letters)


def whole_ticks(axis: Axis) -> None:
    axis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10], integer=True))


def log_scale(axes: Axes, which: str, values: np.ndarray) -> None:
    """Give the axis "x" or "y" a log scale that spans the values, with plain numbers at its ticks."""
    values = values[(values > 0) & (values < 1e100)]
    low, high = np.log10([values.min(), values.max()]) if len(values) else (-1.0, 0.0)
    room = max(0.06 * (high - low), 0.02)
    axes.set(**{f"{which}scale": "log"})
    axes.set(**{f"{which}lim": (10 ** (low - room), 10 ** (high + room))})
    locator: Locator = LogLocator(subs=(1, 2, 5) if high - low < 2.4 else (1,), numticks=8)
    if high - low < 0.8:
        locator = MaxNLocator(6, steps=[1, 2, 5, 10], integer=which == "x", min_n_ticks=1)
    axis = axes.xaxis if which == "x" else axes.yaxis
    axis.set_major_locator(locator)
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter("{x:g}")


def thinned(values: np.ndarray) -> np.ndarray:
    """Return the positions to draw. Of many values, these are the highest and lowest in each short stretch."""
    if len(values) <= MOST_POINTS:
        return np.arange(len(values))
    size = -(-2 * len(values) // MOST_POINTS)
    stretches = np.pad(values, (0, -len(values) % size), constant_values=np.nan).reshape(-1, size)
    ends = [np.nan_to_num(sign * stretches, nan=np.inf).argmin(axis=1) for sign in (1, -1)]
    return np.unique(np.array(ends) + size * np.arange(len(stretches)))


def inline_svg(figure: Figure) -> Markup:
    """Return the figure as an element of a page, with its text as text."""
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "narxsearch"}):
        text = _saved(figure, "svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))).decode()
    # Matplotlib's style sheet would apply to the whole page, and its groups' ids repeat in every figure.
    text = re.sub(r"<style.*?</style>|(?<=<g) id=\"\w[\w.]*\"", "", text[text.index("<svg") :], flags=re.DOTALL)
    width = figure.get_figwidth()
    sizes = f"min-width:{58 * width:.0f}px;max-width:{115 * width:.0f}px"
    return tag("figure", tag("div", Markup(text), style=sizes))


def image(figure: matplotlib.figure.Figure, description: str) -> Markup:
    """Return the figure as a PNG in an `img`, which notebooks show even when they are not trusted."""
    source = "data:image/png;base64," + b64encode(_saved(figure, "png", dpi=150)).decode()
    return tag("img", src=source, alt=description, width=96 * figure.get_figwidth(), style="max-width:100%")


def _saved(figure: matplotlib.figure.Figure, format: str, **options: Any) -> bytes:
    content = io.BytesIO()
    with warnings.catch_warnings():
        if format == "svg":  # The browser has fonts of its own.
            warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        figure.savefig(content, format=format, **options)
    return content.getvalue()
