"""The room from above and from the side, to scale, and a window that shows it."""

import math
import time
import warnings
from collections.abc import Callable

import numpy as np

from safeshield.wrappers import Overlay
from safeshield_envs.canvas import DANGER, TRUTH, Canvas
from safeshield_envs.crazyflie import airframe as cf
from safeshield_envs.crazyflie import task
from safeshield_envs.crazyflie.episode import CONTROL_RATE
from safeshield_envs.crazyflie.records import Episode
from safeshield_envs.crazyflie.sensors import ANGLES
from safeshield_envs.crazyflie.vectors import load, rotation_of
from safeshield_envs.room import Room

_REFERENCE = "#2e8b45"
_GAP = 0.15  # m between the two views
_MOST_LAG = 0.1  # s
_TURN = np.linspace(0, 2 * np.pi, 17)
_ROTOR = cf.ROTOR_RADIUS * np.column_stack([np.cos(_TURN), np.sin(_TURN), 0 * _TURN])
_TRACK = np.array([task.reference(task.LAP * laps)[0] for laps in np.linspace(1, 2, 97)])


def draw(room: Room, episode: Episode, overlay: Overlay | None) -> np.ndarray:
    """The picture, of shape (height, width, 3)."""
    low, high = np.minimum(room.low, _TRACK.min(axis=0)), np.maximum(room.high, _TRACK.max(axis=0))
    middle = (low + high) / 2
    shift = np.array([high[0] - low[0] + _GAP, middle[1] - middle[2]])  # of the side view
    corners = np.array([low[:2], high[:2], low[::2] + shift, high[::2] + shift])
    canvas = Canvas(corners.min(axis=0), corners.max(axis=0), ("x", "y (left) and z (right)"), True)

    state, steps = episode.flight.state, episode.steps
    rotation = np.array(rotation_of(load(state, ANGLES)))
    target = np.array(task.reference(steps / CONTROL_RATE)[0])
    for axes, offset in (([0, 1], np.zeros(2)), ([0, 2], shift)):
        canvas.rectangle(room.low[axes] + offset, room.high[axes] + offset, "white")
        for obstacle in room.obstacles:
            canvas.disc(obstacle[axes] + offset, obstacle[3], DANGER)
        canvas.line(_TRACK[:, axes] + offset, _REFERENCE, 1)
        canvas.dot(target[axes] + offset, _REFERENCE, 4)
        canvas.disc(state[axes] + offset, cf.RADIUS, TRUTH + "30")
        for hub in cf.ROTORS:
            canvas.line((state[:3] + (hub + _ROTOR) @ rotation)[:, axes] + offset, TRUTH, 1)
    if overlay:
        canvas.belief(overlay, (0, 2), shift)
    canvas.finish(overlay, state[:2], steps / CONTROL_RATE, episode.score.violated)
    return canvas.pixels()


class Window:
    """Shows pictures at the pace of the flight, with whichever toolkit Matplotlib finds."""

    def __init__(self) -> None:
        from matplotlib import pyplot

        self._figure = pyplot.figure(figsize=(6.4, 4.96))
        axes = self._figure.add_axes((0, 0, 1, 1), xticks=[], yticks=[])
        self._image = axes.imshow(np.zeros((1, 1, 3)), aspect="auto", interpolation="none")
        self._due, self._shown = time.monotonic(), -math.inf
        self._visible = self._figure.canvas.required_interactive_framework is not None
        if self._visible:
            self._figure.show()
        else:
            warnings.warn(
                'render_mode="human" found no screen or no window toolkit, so nothing is shown. Install Tk '
                'or PyQt6, or use render_mode="rgb_array".',
                stacklevel=1,
            )

    def show(self, draw_picture: Callable[[], np.ndarray]) -> None:
        """Take one step's time. If drawing is too slow for that, some steps get no picture."""
        if not self._visible:
            return
        now = time.monotonic()
        self._due = max(self._due + 1 / CONTROL_RATE, now - _MOST_LAG)
        if self._due < now and now - self._shown < _MOST_LAG:
            return
        time.sleep(max(self._due - now, 0))
        self._image.set_data(draw_picture())
        self._figure.canvas.draw_idle()
        self._figure.canvas.flush_events()
        self._shown = time.monotonic()

    def close(self) -> None:
        from matplotlib import pyplot

        pyplot.close(self._figure)
