"""The proof's bounds against the worst that can really happen."""

import numpy as np
import pytest
import sympy as sp
from scipy.linalg import expm
from scipy.optimize import minimize

from predictive import plants
from predictive.simulator import Simulator
from safeshield import Shield, barriers, sets
from safeshield.approaches.predictive.design import linear, tracker
from safeshield.approaches.predictive.design.remainder import Functions
from safeshield.approaches.predictive.design.tube import Tube
from safeshield.approaches.predictive.online.planner import qp
from safeshield.native import Block, items, raw


def forbid_new_plans(shield):
    """Until the next reset. No plan is accepted while the first constraint's first parameter is NaN."""
    items(shield.fleet.states[0].request.parameters)[0].values[0] = np.nan


@pytest.mark.parametrize("plant", [plants.cart, plants.pendulum, plants.puck, lambda: plants.cart(delay=5)])
def test_if_no_new_plan_is_ever_found_the_last_keeps_the_plant_in_its_tube(plant):
    shield, rng = Shield(*plant(), "predictive"), np.random.default_rng(0)
    simulator = Simulator(shield)
    for last, dwell in [(10, 1), (35, 30), (60, 100), (90, 1e9)]:
        seen, plans = [], []

        def policy(state, last=last, seen=seen, plans=plans):
            if len(seen) == last:
                plans.append(shield.plan)
                forbid_new_plans(shield)
            seen.append(state)
            return shield.system.input_limits[1]

        flight = simulator.fly(policy, rng, 600, dwell)
        (plan,), later = plans, np.array(seen[last:])
        rows = np.minimum(np.arange(len(later)), len(plan.times) - 1)
        assert flight.assured
        assert all(decision.kept_plan for decision in flight.decisions[last:])
        assert not flight.decisions[0].kept_plan
        assert flight.clearances.min() >= 0
        assert np.all(np.abs(later - plan.centers[rows]) <= plan.half_widths[rows])


def test_the_worst_noise_and_disturbance_reach_the_edge_of_the_tube_and_no_further():
    """A kept plan is linear in what it meets, so the worst signs follow from the shield's own responses."""
    system, walls = plants.cart(start=sets.Box([0, 0], 1e-6))
    shield, steps, dt = Shield(system, walls, "predictive"), 100, system.dt

    def fly(signals):
        state = np.zeros(2)
        shield.reset()
        for k, (noise, push) in enumerate(signals):
            shield.observe([state[0] + 0.02 * noise * (k > 0)])
            decision = shield.filter([1.0])
            assert decision.assured
            if k == 0:
                plan = shield.plan
                forbid_new_plans(shield)
            state = (
                state
                + dt * np.array([state[1], 0])
                + np.array([dt**2 / 2, dt]) * (decision.input + 0.2 * push)
            )
        return state[0] - plan.centers[steps, 0], plan.half_widths[steps, 0]

    responses = [fly(impulse.reshape(steps, 2))[0] for impulse in np.eye(2 * steps)]
    worst, tube = fly(np.sign(responses).reshape(steps, 2))
    assert 0.99 * tube < worst <= tube


def random_model(seed):
    """It turns by about a radian a period, so that much happens between the samples."""
    rng = np.random.default_rng(seed)
    A, B, E, C = (rng.normal(size=shape) for shape in [(3, 3), (3, 2), (3, 3), (2, 3)])
    return linear.Linear(
        A / 2, B, np.zeros(3), E, C, np.zeros(2), 0.1 * np.eye(2), 2, np.diag([1.0, 0, 2]), 3, False, 1
    )


def pushed(rows, A, columns, round, count=400):
    """The running integral of the greatest rows·exp(A·t)·columns·w, by the midpoint rule."""
    flows = np.array([expm(A * t) for t in (np.arange(count) + 0.5) / count]) @ columns
    values = np.einsum("...i,tij->t...j", rows, flows)
    heights = np.linalg.norm(values[..., :round], axis=-1) + np.abs(values[..., round:]).sum(axis=-1)
    return heights.cumsum(axis=0) / count


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("pieces", [1, 4])
def test_the_motion_between_samples_is_within_its_bounds(seed, pieces):
    model, rows = random_model(seed), np.eye(3)
    within, times = linear.Within(model), np.arange(1, 401) / 400
    whole, early = within.push(rows, model.E, 2)
    truth = pushed(rows, model.A, model.E, 2)
    assert np.all(truth <= times[:, None] * whole + early)
    assert np.all(whole < 1.02 * truth[-1])

    points, error = within.hull(rows, pieces)
    gaps = []
    for t in times[:-1]:
        piece, s = divmod(t * pieces, 1)
        parabola = np.tensordot([(1 - s) ** 2, 2 * s * (1 - s), s**2], points[2 * int(piece) :][:3], 1)
        gaps.append(np.abs(np.linalg.solve(model.A, expm(model.A * t) - np.eye(3)) - parabola))
    assert np.all(np.max(gaps, axis=0) <= error)
    assert error.max() < 4 * np.max(gaps)


@pytest.mark.parametrize("seed", range(4))
def test_the_tail_bounds_sums_that_are_taken_far_further(seed):
    model = random_model(seed)
    motion = linear.period(model)
    K, cost = tracker.regulate(motion.ahead, motion.lever, np.eye(5), np.ones(2), "steer")
    dual, _ = tracker.regulate(motion.F.T, model.C.T, np.eye(3), np.ones(2), "estimate")
    follower = tracker.join(model, motion, K, np.linalg.solve(motion.F, -dual.T), cost)
    tube, rows = Tube(model, follower, np.eye(7)), np.eye(8)
    spread = tube.spread(rows, 5)

    responses = np.array([np.linalg.matrix_power(follower.M, k) for k in range(400)])
    gains = pushed(responses @ follower.pushed, model.A, model.E, 2)[-1]
    totals = (gains + np.abs(responses @ follower.misread).sum(axis=-1)).cumsum(axis=0)
    for bound, truth in [(spread.steady[1:-1], totals[:5]), (spread.steady[-1], totals[-1])]:
        assert np.all((truth <= bound) & (bound <= 1.05 * truth + 1e-6))
    assert np.all(np.abs(responses[5:] @ follower.placed) <= spread.direction[-1] + 1e-12)
    extra = pushed(responses @ follower.pushed, model.A, model.excess, 0)[-1]
    assert np.all(extra[4:-1] + extra[3:-2] <= spread.excess[-1])
    np.testing.assert_allclose(tube.filtered(np.eye(3)), totals[-1, 5:], rtol=0.05)
    assert np.all(tube.filtered(np.eye(3)) >= totals[-1, 5:])


p, q, r = sp.symbols("p q r")


@pytest.mark.parametrize(
    "function",
    [
        sp.sin(p) * q + r * p**2,
        p * sp.Abs(p) - sp.Max(q, r),
        q / (2 + sp.cos(3 * p) * r),
        barriers.ramp(p, 0.2) * q,
        q + sp.exp(-((300 * (p - 0.123)) ** 2)),  # a spike that lies between the samples of the fit
    ],
    ids=str,
)
def test_the_proven_remainder_holds_a_million_points(function):
    low, high = np.array([-1, 0.5, -1.0]), np.array([0.8, 2, 1.0])
    fit = Functions([function], [p, q, r], 2).fit(low, high, proven=True)
    points = np.clip(np.random.default_rng(0).uniform(low - 0.2, high + 0.2, (10**6, 3)), low, high)
    values = sp.lambdify([p, q, r], function, [{"Ramp": lambda z: (z + np.hypot(z, 1)) / 2}, "numpy"])(
        *points.T
    )
    worst = np.abs(values - points @ fit.slopes[0] - fit.offset[0]).max()
    assert worst <= fit.bound[0] <= 1.1 * worst


@pytest.mark.parametrize("seed", range(8))
def test_the_solver_agrees_with_scipy(seed):
    rng, count, cuts = np.random.default_rng(seed), 6, 14
    block = Block(qp.QuadraticProgram, {"unknowns": count, "cuts": cuts})
    posed, normals, bounds = block.first, rng.normal(size=(cuts, count)), rng.uniform(0.1, 1, cuts)
    target = np.append(3 * rng.normal(size=count - 1), 0)
    scale = np.append(rng.uniform(0.1, 1, count - 1), 0)
    items(posed.target)[:], items(posed.scale)[:] = target, scale
    raw(posed.normals)[:], items(posed.bounds)[:], posed.cut_count = normals, bounds, cuts
    posed.farthest = np.inf
    qp.restart(posed)
    assert qp.solve(posed)
    rows = {"type": "ineq", "fun": lambda z: bounds - normals @ (target + scale * z)}
    best = minimize(lambda z: z @ z / 100, np.zeros(count), constraints=rows, method="SLSQP", tol=1e-12)
    np.testing.assert_allclose(items(posed.variables), target + scale * best.x, atol=1e-4)
