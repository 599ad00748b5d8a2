"""The recast system covers the declared one: every true step is one of its own, under some disturbance."""

import numpy as np
import pytest
import sympy as sp

from core import truth
from core.plants import cart, swing, u, v, x
from safeshield import Barrier, System, barriers, sets
from safeshield.runtime.recast.grid import find_grid
from safeshield.runtime.recast.model import recast

LIMITS = (*barriers.box([x], -1, 1), Barrier(v <= 2))
TWO, MANY = [-8, 8], np.linspace(-8, 8, 9)
SPINNING = [v, (4 * sp.sin(x) - v**2 * sp.sin(x) / 5 + sp.cos(x) * u) / (2 - sp.cos(x) ** 2)]
STEERED = [sp.sin(v), (2 + sp.cos(x)) * sp.tan(u / 8)]
ROUNDED = {
    "two choices": swing(input_choices=TWO, dynamics=SPINNING, integrator="euler"),
    "many choices": swing(input_choices=MANY, dynamics=SPINNING, integrator="semi-implicit"),
    "a sine of the moved state": swing(
        input_choices=TWO, dynamics=STEERED, measurement=[x, sp.sin(v)], noise_gain=None
    ),
}


def changes(system, state, held, push):
    """The rate of a continuous plant, or a simulator's change in a step over its period."""
    rate = truth.plant_of(system).rate(state, held, push)
    if system.integrator == "semi-implicit":
        rate[0] += system.dt * rate[1]
    return rate


def reachable(system, state, held, share=1.0):
    """Every such rate, over a share of the box of disturbances."""
    pushes = np.diag(system.disturbance_bound * share)
    middle = changes(system, state, held, 0 * pushes[0])
    return sets.Zonotope(middle, np.column_stack([changes(system, state, held, p) - middle for p in pushes]))


@pytest.mark.parametrize("name", ROUNDED)
def test_a_rounded_input_moves_the_shifted_state_as_the_recast_system_can(name):
    system, rng = ROUNDED[name], np.random.default_rng(0)
    change = recast(system, LIMITS)
    (half_gap,), lever, outside_half = change.grid.half_gaps, change.lever[:, 0], 0
    for _ in range(60):
        state, wanted, carried = rng.uniform(-1, 1, 2), rng.uniform(-8, 8), half_gap * rng.choice([-1, 1])
        choice = min(system.input_choices, key=lambda row: abs(carried + row[0] - wanted))
        push = truth.plant_of(system).extreme_pushes(rng)
        rate = changes(system, state, choice, push) - lever * (choice[0] - wanted) / system.dt
        shifted = state - lever * carried
        assert reachable(change.system, shifted, [wanted]).contains(rate)
        outside_half += not reachable(change.system, shifted, [wanted], 0.5).contains(rate)

        noise = system.noise_bound * rng.choice([-1, 1], len(system.noise_bound))
        reading = truth.plant_of(system).reading(state, noise) - change.reading_lever[:, 0] * carried
        read, bounds = truth.plant_of(change.system).reading, np.diag(change.system.noise_bound)
        middle = read(shifted, 0 * bounds[0])
        assert sets.Zonotope(middle, np.transpose([read(shifted, n) - middle for n in bounds])).contains(
            reading
        )
    assert outside_half  # so the bounds are not twice too wide
    speed = change.constraints[-1].h
    assert float(speed.subs(v, 2 - abs(lever[1]) * half_gap)) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("integrator", ["continuous", "euler"])
def test_a_held_input_moves_the_state_as_the_recast_system_can(integrator):
    system = swing(dynamics=STEERED, input_rate_limits=40, integrator=integrator)
    changed, rng = recast(system, LIMITS).system, np.random.default_rng(0)
    for _ in range(60):
        state, before, speed = rng.uniform(-1, 1, 2), rng.uniform(-7, 7), 40.0 * rng.choice([-1, 1])
        since = system.dt * rng.choice([0, 1]) * (integrator == "continuous")
        push = truth.plant_of(system).extreme_pushes(rng)
        rate = changes(system, state, [before + system.dt * speed], push)
        assert reachable(changed, np.append(state, before + since * speed), [speed]).contains([*rate, speed])


@pytest.mark.parametrize(
    ("choices", "members"),
    [
        ([[0, 0], [1, 0], [-1, 0], [0, 2], [0, -2]], [[-1, 0], [0, -2], [0, 2], [1, 0]]),
        ([[0, 0], [1, 1], [1, -1], [-1, 1], [-1, -1]], [[-1, -1], [-1, 1], [1, -1], [1, 1]]),
        ([[0, 0], [1, 0], [0, 1]], None),
    ],
)
def test_plans_are_rounded_to_a_full_grid_among_the_choices(choices, members):
    w = sp.Symbol("w")
    grid = find_grid(
        System([x, v], [u, w], [u, w], [x, v], dt=0.1, start=cart().start, input_choices=choices)
    )
    assert (grid and grid.members.tolist()) == members
    assert grid is None or np.allclose(grid.codes @ grid.basis.T, grid.members)


def test_an_input_inside_a_function_of_the_state_is_refused_by_name():
    with pytest.raises(ValueError, match=r"tanh\(.*cannot be parted"):
        recast(cart(dynamics=[v, sp.tanh(u - v)], input_rate_limits=10), LIMITS)
