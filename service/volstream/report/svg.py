"""A chart as inline SVG. Colours come from the page's style sheet, by class."""

from html import escape

import numpy as np

from volkernels.arrays import Floats
from volstream.report.axes import Axis

_LEFT, _RIGHT, _TOP, _BOTTOM = 62, 30, 10, 26
_TITLE_HEIGHT = 16


class Chart:
    """Collects marks on a pair of axes, and `svg` then draws them.

    Marks take coordinates in the data's units, and leave out points whose y is NaN. Their `style` is a class
    of the style sheet: "data" or "model". `width` and `height` are in pixels.
    """

    def __init__(self, title: str, x: Axis, y: Axis, width: int = 920, height: int = 250) -> None:
        self._title, self._x, self._y, self._width, self._height = title, x, y, width, height
        self._right, self._bottom = width - _RIGHT, height - _BOTTOM
        if x.title:
            self._bottom -= _TITLE_HEIGHT
        self._marks: list[str] = []

    def _across(self, x: Floats) -> Floats:
        return np.asarray(np.interp(x, (self._x.low, self._x.high), (_LEFT, self._right)))

    def _down(self, y: Floats) -> Floats:
        return np.asarray(np.interp(y, (self._y.low, self._y.high), (self._bottom, _TOP)))

    def _points(self, x: Floats, y: Floats) -> list[str]:
        known = ~np.isnan(y)
        pairs = zip(self._across(x[known]), self._down(y[known]), strict=True)
        return [f"{across:.1f},{down:.1f}" for across, down in pairs]

    def _path(self, style: str, data: str, more: str = "") -> None:
        self._marks.append(f'<path class="{style}" d="{data}"{more}/>')

    def line(self, x: Floats, y: Floats, style: str) -> None:
        self._path(f"line {style}", "M" + " ".join(self._points(x, y)))

    def band(self, x: Floats, low: Floats, high: Floats, style: str) -> None:
        """Shade the area between two curves."""
        outline = self._points(x, high) + self._points(x, low)[::-1]
        self._path(f"band {style}", f"M{' '.join(outline)}Z")

    def dots(self, x: Floats, y: Floats, style: str) -> None:
        self._path(f"dots {style}", "".join(f"M{point}h0" for point in self._points(x, y)))

    def bars(self, x: Floats, low: Floats, high: Floats, style: str) -> None:
        """Draw a bar from `low` to `high` at each x, extended to reach zero. The two are NaN together."""
        tops, bottoms = self._points(x, np.maximum(high, 0)), self._down(np.minimum(low[~np.isnan(low)], 0))
        data = "".join(f"M{top}V{bottom:.1f}" for top, bottom in zip(tops, bottoms, strict=True))
        thickness = np.clip(0.6 * (self._right - _LEFT) / len(x), 1, 8)
        self._path(f"bars {style}", data, f' stroke-width="{thickness:.1f}"')

    def _frame(self) -> list[str]:
        parts = []
        for down, label in zip(self._down(np.array([*self._y.ticks])), self._y.ticks.values(), strict=True):
            parts.append(f'<path class="grid" d="M{_LEFT},{down:.1f}H{self._right}"/>')
            parts.append(f'<text class="end" x="{_LEFT - 6}" y="{down + 4:.1f}">{escape(label)}</text>')
        for at, label in zip(self._across(np.array([*self._x.ticks])), self._x.ticks.values(), strict=True):
            parts.append(f'<path class="grid" d="M{at:.1f},{_TOP}V{self._bottom + 4}"/>')
            parts.append(f'<text x="{at:.1f}" y="{self._bottom + 18}">{escape(label)}</text>')
        middle, centre = (_LEFT + self._right) // 2, (_TOP + self._bottom) // 2
        parts.append(f'<text x="{middle}" y="{self._height - 5}">{escape(self._x.title)}</text>')
        parts.append(f'<text transform="translate(12,{centre}) rotate(-90)">{escape(self._y.title)}</text>')
        return parts

    def svg(self) -> str:
        """The finished element: the grid and its labels, then the marks in the order in which they came."""
        start = (
            f'<svg viewBox="0 0 {self._width} {self._height}" role="img" aria-label="{escape(self._title)}">'
        )
        return "\n".join([start, *self._frame(), *self._marks, "</svg>"])
