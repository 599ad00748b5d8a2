"""What the shield adds to an env, and how that grows."""

import contextlib
import io
import warnings
from collections.abc import Iterator

import numpy as np

from benchmarks.timing import Row, interleave
from benchmarks.workloads import Contestant, batch, single

_QUAD = "ShieldedQuad-v1"


def shield_off() -> Iterator[Row]:
    """Against the same env with `approach="none"`, in which the observer still runs, and with no wrapper."""
    for make, measure in ((single, f"A step of `{_QUAD}`"), (batch, f"An env-step of 1,024 `{_QUAD}`")):
        ours, off, raw = interleave([make(_QUAD), make(_QUAD, approach="none"), make("SafeObsQuad-v0")], 9)
        yield Row(measure, "the shield off", "µs", ours, off)
        yield Row(measure, "no shield or observer", "µs", ours, raw)


def growth() -> Iterator[Row]:
    """More envs and more obstacles, against fewer."""
    yield Row("An env-step of 16,384", "1,024", "µs", *interleave([batch(_QUAD, 16384), batch(_QUAD)], 3))

    def forest(count: int) -> Contestant:
        centers = np.random.default_rng(0).uniform([-1, 1], [5, 8], (count, 2))
        with warnings.catch_warnings(action="ignore"):  # The tuning is not known to serve such a room.
            return single(_QUAD, 1000, obstacles=[(*center, 0.1) for center in centers])

    yield Row("A step among 100 obstacles", "10 obstacles", "µs", *interleave([forest(100), forest(10)], 5))


def crazyflie() -> Iterator[Row]:
    """Against gym-pybullet-drones, both at 48 Hz over physics at 240 Hz."""
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        from gym_pybullet_drones.envs.HoverAviary import HoverAviary
        from gym_pybullet_drones.utils.enums import ActionType

        peer = HoverAviary(act=ActionType.VEL, ctrl_freq=48)
    results = interleave([single("ShieldedCrazyflie-v1", 1000), single(peer, 1000)], 5)
    yield Row("A step of `ShieldedCrazyflie-v1`", "`HoverAviary`", "µs", *results)
