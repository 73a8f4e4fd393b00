"""A chart as inline SVG. Its lines stretch to any width, while its text and marks keep their size."""

import numpy as np
from numpy.typing import ArrayLike

from narxsearch.report.axes import Axis
from narxsearch.report.markup import Markup, joined, tag
from narxsearch.text import shortened

# Points are placed on a square grid of this size.
GRID = 2000
MOST_POINTS = 1600


class Chart:
    """Each `style` is a list of classes of report.css. What has a `name` is listed in the legend."""

    def __init__(self, x: Axis, y: Axis, height: int = 230) -> None:
        self.x, self.y, self.height = x, y, height
        self._paths: list[Markup] = []
        self._marks: list[Markup] = []
        self._legend: list[Markup] = []

    def line(self, x: ArrayLike, y: ArrayLike, style: str, name: str = "") -> None:
        points = _outline(self._points(x, y))
        self._add("".join(_through(points[run]) + "h0" for run in _runs(points)), f"line {style}", name)

    def stairs(self, x: ArrayLike, y: ArrayLike, style: str, name: str = "") -> None:
        """Each value holds until the next, and the last to the end of the axis."""
        points = self._points(x, y)
        points = points[~np.isnan(points).any(axis=1)]
        path = _through(np.column_stack([np.repeat(points[:, 0], 2)[1:], np.repeat(points[:, 1], 2)[:-1]]))
        self._add(f"{path}H{GRID}" if len(points) else "", f"line {style}", name)

    def band(self, x: ArrayLike, low: ArrayLike, high: ArrayLike, style: str, name: str = "") -> None:
        lower, upper = self._points(x, low), self._points(x, high)
        shapes = (
            _through(np.vstack([_outline(lower[run]), _outline(upper[run])[::-1]])) + "Z"
            for run in _runs(lower + upper)
        )
        self._add("".join(shapes), f"band {style}", name)

    def dots(self, x: ArrayLike, y: ArrayLike, style: str, name: str = "") -> None:
        """Those off the chart are left out, and those that would coincide are drawn once."""
        points = self._points(x, y)
        points = np.unique(points[((points >= 0) & (points <= GRID)).all(axis=1)] // 4 * 4 + 2, axis=0)
        self._add("".join(f"M{across:.0f} {down:.0f}h0" for across, down in points.tolist()), f"dots {style}", name)

    def stems(self, x: ArrayLike, y: ArrayLike, style: str) -> None:
        points, zero = self._points(x, y), self._points([0], [0])[0, 1]
        stems = points[~np.isnan(points).any(axis=1)].tolist()
        self._add("".join(f"M{across:.0f} {zero:.0f}V{down:.0f}" for across, down in stems), f"stems {style}", "")

    def rule(self, y: float, style: str, name: str) -> None:
        if 0 <= (share := float(self.y.share(y))) <= 1:
            self._add(f"M0 {GRID * (1 - share):.0f}H{GRID}", f"line {style}", name)

    def mark(self, x: float, y: float, style: str, name: str, radius: float) -> None:
        across, up = float(self.x.share(x)), float(self.y.share(y))
        if 0 <= across <= 1 and 0 <= up <= 1:
            self._marks.append(tag("circle", cx=f"{across:.2%}", cy=f"{1 - up:.2%}", r=radius, class_=f"ring {style}"))
            self._name(name, f"ring {style}")

    def figure(self) -> Markup:
        frame, x_ticks, y_ticks = [], self.x.ticks(), self.y.ticks()
        for value, text in y_ticks:
            down = f"{1 - float(self.y.share(value)):.2%}"
            frame.append(tag("line", x2="100%", y1=down, y2=down, class_="grid"))
            frame.append(tag("text", text, x=-7, y=down, dy=4, text_anchor="end"))
        crowded = sum(len(text) + 2 for _, text in x_ticks) > 42
        for index, (value, text) in enumerate(x_ticks):
            across, spare = f"{float(self.x.share(value)):.2%}", "spare" * (crowded and index % 2 == 0)
            frame.append(tag("line", x1=across, x2=across, y2="100%", class_="grid"))
            frame.append(tag("text", text, x=across, y="100%", dy=17, text_anchor="middle", class_=spare))
        plot = tag("svg", *self._paths, viewBox=f"0 0 {GRID} {GRID}", preserveAspectRatio="none")
        label = f"{self.y.label} against {self.x.label}"
        whole = tag("svg", *frame, plot, *self._marks, width="100%", height=self.height, role="img", aria_label=label)
        left = max(44, 12 + 7 * max((len(text) for _, text in y_ticks), default=0))
        return tag(
            "figure",
            tag("div", shortened(self.y.label, 120), class_="y-label"),
            tag("div", whole, class_="plot", style=f"padding-left:{left}px"),
            tag("div", shortened(self.x.label, 120), class_="x-label"),
            tag("figcaption", joined(self._legend)) if self._legend else "",
        )

    def _points(self, x: ArrayLike, y: ArrayLike) -> np.ndarray:
        """[point, across and down]. What lies far off the chart is brought near, since browsers drop huge paths."""
        shares = np.column_stack([self.x.share(x), 1 - self.y.share(y)])
        return np.rint(GRID * np.clip(shares, -2, 3))

    def _add(self, path: str, style: str, name: str) -> None:
        if path:
            self._paths.append(tag("path", d=path, class_=style))
            self._name(name, style)

    def _name(self, name: str, style: str) -> None:
        if name:
            self._legend.append(tag("span", tag("i", class_=style), shortened(name, 40)))


def _through(points: np.ndarray) -> str:
    return "M" + " ".join(f"{value:.0f}" for value in points.ravel().tolist())


def _runs(points: np.ndarray) -> list[slice]:
    """The stretches between gaps."""
    edges = np.flatnonzero(np.diff(np.r_[False, ~np.isnan(points).any(axis=1), False]))
    return [slice(start, stop) for start, stop in edges.reshape(-1, 2).tolist()]


def _outline(points: np.ndarray) -> np.ndarray:
    """Of too many points, the highest and the lowest in each short stretch, so that no peak is lost."""
    if len(points) <= MOST_POINTS:
        return points
    size = -(-2 * len(points) // MOST_POINTS)
    heights = np.pad(points[:, 1], (0, -len(points) % size), constant_values=np.nan).reshape(-1, size)
    ends = [np.nan_to_num(sign * heights, nan=np.inf).argmin(axis=1) for sign in (1, -1)]
    return points[np.unique(np.array(ends) + size * np.arange(len(heights)))]
