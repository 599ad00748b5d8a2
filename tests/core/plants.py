"""The systems that these tests share. Most have one shape, so they share compiled code too."""

import functools
import importlib.util
from pathlib import Path

import gymnasium as gym
import sympy as sp

from safeshield import System, barriers, sets

EXAMPLES = Path(__file__).parents[2] / "examples"

x, v, u = sp.symbols("x v u")


def cart(**changes):
    """A double integrator whose position is measured."""
    options = {
        "states": [x, v],
        "inputs": [u],
        "dynamics": [v, u],
        "measurement": [x],
        "dt": 0.02,
        "start": sets.Box([0, 0], 0.1),
        "input_limits": (-2, 2),
        "noise_bound": 0.02,
        "disturbance_gain": [0, 1],
        "disturbance_bound": 0.2,
    }
    return System(**(options | changes))


def walls(system, **options):
    """Braking barriers that keep x within ±2."""
    options = {"alpha": 8} | options
    return [barriers.braking(system, wall, 1.2, 0.7, **options) for wall in barriers.box([x], -2, 2)]


def swing(**changes):
    """A pendulum in which f, g, g_d, c and c_d all depend on the state."""
    options = {
        "dynamics": [v, 4 * sp.sin(x) - v / 5 + (1 + sp.cos(x) / 3) * u],
        "measurement": [x + sp.sin(2 * x) / 4],
        "input_limits": (-8, 8),
        "noise_gain": [1 + x**2],
        "noise_bound": 0.01,
        "disturbance_gain": [0, 1 + sp.sin(x) / 2],
    }
    return cart(**(options | changes))


def rooted(**changes):
    """A cart whose dynamics are undefined for x < 0."""
    return cart(dynamics=[v, u + sp.sqrt(x) / 10], **changes)


def tilts(system, rates=3, **options):
    """High-order barriers that keep x within ±1."""
    options = {"alpha": 5} | options
    return [barriers.high_order(system, side, rates, **options) for side in barriers.box([x], -1, 1)]


@functools.cache
def example(name):
    """The module of one of the examples."""
    spec = importlib.util.spec_from_file_location(name, EXAMPLES / f"{name}.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@functools.cache
def design(name):
    """A system and its barriers."""
    if name == "quad":
        env = gym.make("SafeObsQuad-v0").unwrapped
        return env.system, env.barriers
    if name == "cruise":
        return example("cruise_control").system, example("cruise_control").limits
    if name == "arm":
        return example("robot_arm").system, example("robot_arm").workspace
    return (cart(), walls(cart())) if name == "cart" else (swing(), tilts(swing()))
