"""Drawing in the plane of a vehicle's first two states."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image, ImageDraw

from safeshield import sets
from safeshield.wrappers import Overlay

DANGER, GOAL, TRUTH, ESTIMATE, ACTING = "#e9b8b4", "#bfe3c0", "#1a1a1a", "#1f6fc4", "#e07b00"
PLAN = "#7b3fb5"
_SIZE = (640, 496)
_OVERSAMPLING = 2
_TUBE_OPACITY = 56  # of 255
_CORNERS = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])


class Canvas:
    """A picture whose corners are `low` and `high`. It is all unsafe until a `rectangle` says otherwise."""

    def __init__(self, low: ArrayLike, high: ArrayLike, names: tuple[str, str], true_to_scale: bool) -> None:
        self._middle, self._names = (np.asarray(low) + np.asarray(high)) / 2, names
        self._pixels = _OVERSAMPLING * np.array(_SIZE)
        scale = 0.86 * self._pixels / (np.asarray(high) - np.asarray(low))
        self._scale = (scale.min() if true_to_scale else scale) * np.array([1, -1])
        self._image = Image.new("RGB", tuple(self._pixels), DANGER)
        self._pen = ImageDraw.Draw(self._image, "RGBA")

    def _place(self, points: Any) -> list[tuple[float, float]]:
        placed = (np.atleast_2d(points) - self._middle) * self._scale + self._pixels / 2
        return [(x, y) for x, y in np.clip(placed, -1e4, 1e4)]

    def rectangle(self, low: ArrayLike, high: ArrayLike, color: str) -> None:
        (left, bottom), (right, top) = self._place([low, high])
        self._pen.rectangle((left, top, right, bottom), color)

    def disc(self, center: np.ndarray, radius: float, color: str) -> None:
        (left, bottom), (right, top) = self._place([center - radius, center + radius])
        self._pen.ellipse((left, top, right, bottom), color)

    def line(self, points: Any, color: str, width: int = 2) -> None:
        self._pen.line(self._place(points), color, width * _OVERSAMPLING)

    def dot(self, center: ArrayLike, color: str, size: int = 3) -> None:
        self._pen.circle(self._place(center)[0], size * _OVERSAMPLING, color)

    def belief(self, overlay: Overlay, axes: Sequence[int], offset: ArrayLike = 0.0) -> None:
        """A shield's plan and error set on two of the states, moved by `offset`."""
        found, pair = overlay.error_set, list(axes)
        if overlay.plan:
            self._tube(overlay.plan.centers[:, pair] + offset, overlay.plan.half_widths[:, pair])
        if isinstance(found, sets.Intersection):
            self._pen.polygon(
                self._place(found.zonotope.outline(*pair) + offset), None, ESTIMATE + "77", _OVERSAMPLING
            )
        self._pen.polygon(
            self._place(found.outline(*pair) + offset), ESTIMATE + "55", ESTIMATE, _OVERSAMPLING
        )
        self.dot(found.center[pair] + offset, ESTIMATE, 2)

    def _tube(self, centers: np.ndarray, half_widths: np.ndarray) -> None:
        """Shade what a box sweeps as it moves along the path."""
        mask = Image.new("L", self._image.size)
        pen, boxes = ImageDraw.Draw(mask), centers[:, None] + np.minimum(half_widths, 1e9)[:, None] * _CORNERS
        for box, following in zip(boxes, [*boxes[1:], boxes[-1]], strict=True):
            here, there = self._place(box), self._place(following)
            pen.polygon(here, _TUBE_OPACITY)
            for k in range(4):
                pen.polygon([here[k - 1], here[k], there[k], there[k - 1]], _TUBE_OPACITY)
        self._image.paste(PLAN, mask=mask)
        self.line(centers, PLAN, 1)
        self.dot(centers[-1], PLAN, 2)

    def finish(self, overlay: Overlay | None, position: np.ndarray, t: float, violated: bool) -> None:
        """Add the true state, what the shield believes and does, and the captions."""
        status = "VIOLATION" if violated else ""
        if overlay:
            self.belief(overlay, (0, 1))
            self._caption("estimate and error set", (0.98, 0.97), ESTIMATE, "rm")
            if overlay.plan:
                self._caption("plan and tube", (0.6, 0.03), PLAN, "mm")
            status = status or ("certified" if overlay.certified else "not certified")
            if overlay.intervened:
                self._pen.circle(
                    self._place(position)[0], 22 * _OVERSAMPLING, None, ACTING, 2 * _OVERSAMPLING
                )
                self._caption("shield acting", (0.98, 0.03), "#a85400", "rm")
        self.dot(position, TRUTH, 2)
        self._caption(f"t = {t:.2f} s   {status}", (0.02, 0.03), TRUTH, "lm")
        self._caption("true {} across, {} up".format(*self._names), (0.02, 0.97), TRUTH, "lm")

    def _caption(self, text: str, place: tuple[float, float], color: str, anchor: str) -> None:
        self._pen.text(tuple(self._pixels * place), text, color, anchor=anchor, font_size=15 * _OVERSAMPLING)

    def pixels(self) -> np.ndarray:
        """The picture, of shape (height, width, 3)."""
        return np.array(self._image.reduce(_OVERSAMPLING))
