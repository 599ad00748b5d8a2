"""Plants of many kinds, each a system and its plain constraints."""

import numpy as np
import sympy as sp

from safeshield import System, barriers, sets

x, y, z, v, w, a, angle, rate, u, u2, mass, ox, oy = sp.symbols("x y z v w a angle rate u u2 mass ox oy")


def cart(**changes):
    """The double integrator of `ShieldedDoubleIntegrator`."""
    system = System(
        [x, v], [u], [v, u / mass], [x], dt=0.02, start=sets.Box([0, 0], 0.1), input_limits=(-2, 2),
        noise_bound=0.02, disturbance_gain=[0, 1], disturbance_bound=0.2, parameters={mass: 1.0},
    )  # fmt: skip
    return system.replace(**changes), barriers.box([x], -2, 2)


def pendulum(limit=0.3, upright=0.0, **changes):
    """Gymnasium's pendulum, upside down: unstable and nonlinear."""
    system = System(
        [angle, rate], [u], [rate, 15 * sp.sin(angle - upright) + 3 * u], [angle], dt=0.05,
        start=sets.Box([upright, 0], 0.05), input_limits=(-2, 2), noise_bound=0.005,
        disturbance_gain=[0, 1], disturbance_bound=0.05,
    )  # fmt: skip
    return system.replace(**changes), barriers.box([angle], upright - limit, upright + limit)


def cart_pole(**changes):
    """MuJoCo's InvertedPendulum-v5: unstable, nonlinear, and not minimum-phase."""
    cart, pole, arm, inertia = 10.47197551, 5.01859164, 0.3, 0.18874977
    lean = angle + 0.0005 / arm
    coupling = pole * arm * sp.cos(lean)
    masses = sp.Matrix([[cart + pole, coupling], [coupling, inertia + pole * arm**2]])
    forces = [100 * u - v + pole * arm * sp.sin(lean) * rate**2, pole * 9.81 * arm * sp.sin(lean) - rate]
    system = System(
        [x, angle, v, rate], [u], [v, rate, *masses.LUsolve(sp.Matrix(forces))], [x, angle], dt=0.04,
        start=sets.Box([0] * 4, 0.01), input_limits=(-3, 3), noise_bound=0.005,
        disturbance_gain=[[0, 0], [0, 0], [1, 0], [0, 1]], disturbance_bound=[0.02, 0.05],
    )  # fmt: skip
    return system.replace(**changes), barriers.box([x, angle], [-0.9, -0.2], [0.9, 0.2])


def puck(**changes):
    """A point mass in a room, with a round obstacle that an episode may move."""
    system = System(
        [x, y, v, w], [u, u2], [v, w, u, u2], [x, y], dt=0.05, start=sets.Box([-1.5, 0.1, 0, 0], 0.05),
        input_limits=(-2, 2), noise_bound=0.01, disturbance_gain=[[0, 0], [0, 0], [1, 0], [0, 1]],
        disturbance_bound=0.15,
    )  # fmt: skip
    ball = barriers.keep_out([x, y], [ox, oy], 0.6, parameters={ox: 0.0, oy: 0.0})
    return system.replace(**changes), [*barriers.box([x, y], -2, 2), ball]


def levitator(**changes):
    """A ball under a magnet, in SI units: small, fast, unstable, and at rest only away from the origin."""
    system = System(
        [z, v], [u], [v, 9.81 - 1e-3 * u / z**2], [z], dt=0.001, start=sets.Box([0.01, 0], [2e-4, 2e-3]),
        input_limits=(0, 3), noise_bound=5e-6, disturbance_gain=[0, 1], disturbance_bound=0.1,
    )  # fmt: skip
    return system.replace(**changes), barriers.box([z], 0.0085, 0.0115)


def tanks(**changes):
    """Two tanks in a row, of which only the second is measured: slow, stable and nonlinear."""
    flows = [(u - 0.02 * sp.sqrt(x)) / 0.5, (0.02 * sp.sqrt(x) - 0.02 * sp.sqrt(y)) / 0.5]
    system = System(
        [x, y], [u], flows, [y], dt=2.0, start=sets.Box([1, 1], 0.05), input_limits=(0, 0.06),
        noise_bound=0.01, disturbance_gain=[2, 0], disturbance_bound=5e-4,
    )  # fmt: skip
    return system.replace(**changes), barriers.box([x, y], 0.5, 1.5)


def crane(**changes):
    """A load on a spring behind a driven cart, with a lagging motor: a constraint of relative degree 5."""
    system = System(
        [x, v, y, w, a], [u], [v, a + 2 * (y - x), w, 6 * (x - y) - 0.05 * w, 8 * (u - a)], [x, y], dt=0.05,
        start=sets.Box([0] * 5, 0.02), input_limits=(-3, 3), noise_bound=0.005,
        disturbance_gain=[0, 0, 0, 1, 0], disturbance_bound=0.05,
    )  # fmt: skip
    return system.replace(**changes), barriers.box([y], -1, 1)


def random_linear(seed, size=3, inputs=1, **changes):
    """A dense plant, often unstable, whose states differ in scale by up to 10⁴ and rest away from 0."""
    rng = np.random.default_rng(seed)
    states, controls = sp.symbols(f"x:{size}"), sp.symbols(f"u:{inputs}")
    unit, rest, pace = 10 ** rng.uniform(-2, 2, size), rng.normal(0, 3, size), 10 ** rng.uniform(-1, 1)
    plain = sp.Matrix([s / k - r for s, k, r in zip(states, unit, rest, strict=True)])
    A, B = rng.normal(size=(size, size)) / np.sqrt(size), rng.normal(size=(size, inputs))
    C = rng.normal(size=(max(inputs, (size + 1) // 2), size))
    rates = sp.Matrix(np.diag(pace * unit)) * (sp.Matrix(A) * plain + sp.Matrix(B) * sp.Matrix(controls))
    system = System(
        states, controls, rates.expand(), (sp.Matrix(C) * plain).expand(), dt=0.05 / pace,
        start=sets.Box(unit * rest, 0.005 * unit), input_limits=(-2, 3), noise_bound=0.002,
        disturbance_gain=np.diag(pace * unit), disturbance_bound=[0.004] * size,
    )  # fmt: skip
    normals = rng.normal(size=(size + 2, size)) / unit
    walls = [
        barriers.half_space(states, n, n @ (unit * rest) + 1, f"wall {k}") for k, n in enumerate(normals)
    ]
    return system.replace(**changes), walls
