"""Small SVG charts. Colours and strokes come from the style sheet, by class."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from evlayers.report.markup import Content, Markup, tag

WIDE, HALF = 1000, 484

Ticks = Sequence[tuple[float, str]]


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    ticks: Ticks = ()
    title: str = ""

    @classmethod
    def around(
        cls,
        *values: ArrayLike,
        title: str = "",
        count: int = 5,
        whole: bool = False,
        label: Callable[[float], str] = "{:z,.10g}".format,
    ) -> "Axis":
        """An axis from one round number to another that holds all finite values."""
        finite = np.concatenate([np.ravel(np.asarray(each, dtype=float)) for each in values])
        finite = finite[np.isfinite(finite)]
        low, high = (finite.min(), finite.max()) if finite.size else (0.0, 1.0)
        if high - low <= 1e-6 * max(abs(low), abs(high), 1e-3):
            margin = 0.1 * abs(high) if abs(high) > 1e-6 else 1.0
            low, high = low - margin * (low != 0), high + margin
        rough = max((high - low) / count, 1.0 if whole else 0.0)
        unit = 10.0 ** math.floor(math.log10(rough))
        step = next(unit * factor for factor in (1, 2, 5, 10) if unit * factor >= 0.9 * rough)
        first, last = math.floor(low / step + 1e-6), math.ceil(high / step - 1e-6)
        ticks = [(index * step, label(index * step)) for index in range(first, last + 1)]
        return cls(first * step, last * step, ticks, title)

    def share(self, values: ArrayLike) -> np.ndarray:
        """How far along the axis `values` lie, cut to it."""
        return ((np.asarray(values, dtype=float) - self.low) / (self.high - self.low)).clip(0, 1)


class Chart:
    """Marks in data coordinates, drawn in the order in which they are added."""

    def __init__(self, x: Axis, y: Axis, width: int, height: int, left: float = 58) -> None:
        self.x, self.y, self._size = x, y, (width, height)
        self._left, self._right = left, width - 18.0
        self._top, self._bottom = 8.0, height - (42.0 if x.title else 24.0)
        self._marks: list[Content] = []

    def place(self, x: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Data coordinates in pixels."""
        across = self._left + self.x.share(x) * (self._right - self._left)
        return across, self._bottom + self.y.share(y) * (self._top - self._bottom)

    def add(self, mark: Content) -> None:
        self._marks.append(mark)

    def line(self, x: ArrayLike, y: ArrayLike, classes: str) -> None:
        self.add(tag("polyline", points=self._points(x, y), class_=f"line {classes}"))

    def steps(self, edges: ArrayLike, values: ArrayLike, classes: str) -> None:
        """Each of `values` (T,) holds between two of `edges` (T + 1,)."""
        self.line(*_staircase(edges, values), classes)

    def band(self, edges: ArrayLike, low: ArrayLike, high: ArrayLike, classes: str) -> None:
        low, high = np.broadcast_arrays(low, high)
        (x, below), (_, above) = _staircase(edges, low), _staircase(edges, high)
        points = self._points(np.append(x, x[::-1]), np.append(above, below[::-1]))
        self.add(tag("polygon", points=points, class_=f"area {classes}"))

    def box(
        self, x: tuple[float, float], y: tuple[float, float], classes: str, opacity: float = 1.0
    ) -> Markup:
        """A rectangle, to be added alone or in a group."""
        across, down = self.place(x, y)
        return tag(
            "rect",
            x=across.min(),
            y=down.min(),
            width=np.ptp(across),
            height=np.ptp(down),
            class_=classes,
            opacity=None if opacity == 1 else opacity,
        )

    def dot(self, x: float, y: float, classes: str, radius: float = 5, tip: str = "") -> None:
        across, down = map(float, self.place(x, y))
        title = tag("title", tip) if tip else None
        self.add(tag("circle", title, cx=across, cy=down, r=radius, class_=f"dot {classes}"))

    def label_points(self, points: Iterable[tuple[float, float, str]]) -> None:
        """Name points, each on the nearest side where its name covers no point or other name."""
        pixels = [(self.place(x, y), text) for x, y, text in points]
        placed = [(float(x), float(y), text) for (x, y), text in pixels]
        taken = [(x - 6, y - 6, x + 6, y + 6) for x, y, _ in placed]
        for x, y, text in placed:
            width = 6.6 * len(text)
            spots = [
                (left, y + rise - 7, left + width, y + rise + 7)
                for rise in (0, -14, 14, -28, 28, -42, 42, -56, 56)
                for left in (x + 9, x - 9 - width)
            ]
            spot = next((spot for spot in spots if self._is_free(spot, taken)), spots[0])
            taken.append(spot)
            anchor, near = ("start", spot[0]) if spot[0] > x else ("end", spot[2])
            if abs(spot[1] + 7 - y) > 1:
                self.add(tag("line", x1=x, y1=y, x2=near, y2=spot[1] + 7, class_="leader"))
            self.add(tag("text", text, x=near, y=spot[1] + 11, text_anchor=anchor, class_="name"))

    def svg(self, description: str) -> Markup:
        width, height = self._size
        return tag(
            "svg",
            self._axes(),
            self._marks,
            viewBox=f"0 0 {width} {height}",
            role="img",
            aria_label=description,
        )

    def _is_free(self, spot: Sequence[float], taken: Sequence[Sequence[float]]) -> bool:
        left, top, right, bottom = spot
        inside = left >= self._left and right <= self._size[0] and 0 <= top < self._bottom - 12
        return inside and not any(
            left < other[2] and other[0] < right and top < other[3] and other[1] < bottom
            for other in taken
        )

    def _axes(self) -> Iterable[Markup]:
        left, right, top, bottom = self._left, self._right, self._top, self._bottom
        for value, text in self.y.ticks:
            y = float(self.place(0, value)[1])
            yield tag("line", x1=left, x2=right, y1=y, y2=y, class_="rule")
            yield tag("text", text, x=left - 8, y=y + 4, text_anchor="end")
        for value, text in self.x.ticks:
            x = float(self.place(value, 0)[0])
            yield tag("line", x1=x, x2=x, y1=top, y2=bottom + 4, class_="rule faint")
            yield tag("text", text, x=x, y=bottom + 18, text_anchor="middle")
        if self.x.title:
            yield tag(
                "text", self.x.title, x=(left + right) / 2, y=bottom + 37, text_anchor="middle"
            )
        if self.y.title:
            turned = f"translate(11 {(top + bottom) / 2:g}) rotate(-90)"
            yield tag("text", self.y.title, transform=turned, text_anchor="middle")

    def _points(self, x: ArrayLike, y: ArrayLike) -> str:
        across, down = self.place(x, y)
        return " ".join(
            f"{a:.1f},{b:.1f}" for a, b in zip(across, down, strict=True) if np.isfinite(a + b)
        )


def _staircase(edges: ArrayLike, values: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    return np.repeat(edges, 2)[1:-1], np.repeat(values, 2)
