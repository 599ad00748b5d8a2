"""A program written against release 0.1.0. Do not edit it: it stands for the programs that users have.

Each part returns figures, and stored/figures.json holds those that the release gave.
"""

import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import sympy as sp

import safeshield
from safeshield import (
    Barrier,
    BoundsWarning,
    Decision,
    Shield,
    ShieldWrapper,
    System,
    barriers,
    observers,
    sets,
)
from safeshield_agents import Tuned, tune
from safeshield_agents.catalogue import QUAD, Scenario
from safeshield_agents.policies import make_policy
from safeshield_envs.quad.model import Tuning

FLAGS = ("intervened", "correction", "feasible", "certified", "bounds_broken")
x, v, force, mass = sp.symbols("x v force mass")


def make_cart():
    return System(
        states=[x, v],
        inputs=[force],
        dynamics=[v, force / mass],
        measurement=[x],
        parameters={mass: 2.0},
        dt=0.02,
        start=sets.Box([0, 0], 0.1),
        input_limits=(-4, 4),
        noise_bound=0.02,
        disturbance_gain=[0, 1],
        disturbance_bound=0.2,
    )


def make_walls(system, **values):
    values = {"deceleration": 1.2, "alpha": 8} | values
    return [barriers.braking(system, side, **values) for side in barriers.box([system.states[0]], -2, 2)]


def control_loop():
    cart = make_cart()
    shield = Shield(cart, make_walls(cart))
    rng, position, speed, certified, held = np.random.default_rng(0), 0.0, 0.0, 0, 0
    shield.reset()
    for step in range(300):
        estimate = shield.observe([np.nan if step == 20 else position + rng.uniform(-0.02, 0.02)])
        held += bool(shield.error_set.contains([position, speed]))
        decision = shield.filter([4.0])
        acceleration = decision.input[0] / 2.0 + 0.2
        position, speed = position + 0.02 * speed + 0.02**2 / 2 * acceleration, speed + 0.02 * acceleration
        certified += decision.certified
    applied, intervened, correction, feasible, _, broken = decision
    twin = pickle.loads(pickle.dumps(copy.deepcopy(shield)))
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        twin.observe([0.0])
    return {
        "position": position,
        "estimate": estimate,
        "half_widths": shield.error_set.half_widths,
        "barrier_values": shield.barrier_values([1.0, 0.5]),
        "counts": [certified, held],
        "decision": [*applied, intervened, correction, feasible, broken, isinstance(decision, Decision)],
        "alarm": [twin.filter([0.0]).bounds_broken, sum(w.category is BoundsWarning for w in said)],
        "settings": [shield.approach, shield.observer.guaranteed, shield.system.dt, len(shield.barriers)],
    }


def declarations():
    cart = make_cart()
    wall = make_walls(cart)[1]
    built = [
        Barrier(v <= 1, alpha=lambda h: h + h**3, kappa="sigmoid", weight=2),
        barriers.half_space([x, v], [1, 2], 3),
        barriers.keep_out([x, v], [3, 4], 1.0),
        barriers.high_order(cart, barriers.box([x], -2, 2)[1], 3.0),
        wall.with_values(softness=0.7),
    ]
    at = {x: 1.0, v: 0.5, mass: 2.0}
    shapes = [
        sets.Box([0, 1], [1, 2]),
        sets.Ball([0, 1], 2),
        sets.Ellipsoid([0, 1], [[1, 0], [1, 2]]),
        sets.Zonotope([0, 1], [[1, 0, 1], [0, 1, 1]]),
    ]
    return {
        "h": [float(barrier.h.subs({**at, **barrier.parameters})) for barrier in built],
        "values": [wall.values[name] for name in ("deceleration", "alpha")],
        "half_widths": [shape.half_widths for shape in shapes],
        "contains": [[shape.contains(point) for point in ([0.5, 1], [1.9, -0.9])] for shape in shapes],
        "system": [*cart.noise_bound, cart.disturbance_bound, *np.ravel(cart.input_limits)],
    }


def fly(env, action, steps):
    observation, _ = env.reset(seed=3)
    total = 0.0
    for _ in range(steps):
        observation, reward, terminated, truncated, info = env.step(action)
        total += reward
        if terminated or truncated:
            break
    env.close()
    keys = ("cost", "clearance", "is_success", *FLAGS)
    return [total, *observation, *info.get("applied_action", ()), *(info[key] for key in keys if key in info)]


def approaches_and_observers():
    choices = {
        "2": {},
        "1": {"approach": 1},
        "baseline": {"approach": "baseline"},
        "none": {"approach": "none"},
        "osqp": {"solver": "osqp"},
        "box": {"observer": observers.Zonotopic(shape="box")},
        "luenberger": {"observer": "luenberger"},
        "dekf": {"observer": observers.DEKF()},
        "ekf": {"observer": observers.EKF(confidence=0.99)},
    }
    return {
        name: fly(ShieldWrapper(gym.make("SafeObsDoubleIntegrator-v0"), **options), [1.0], 70)
        for name, options in choices.items()
    }


def envs():
    quad = {"noise": "switching", "obstacles": [(0, 4, 1), (2, 7, 0.5)], "tuning": {"alpha": Tuning().alpha}}
    own = gym.make("SafeObsDoubleIntegrator-v0", noise=lambda t, state, rng: np.sin(9 * t), goal=1.0)
    system = own.unwrapped.system
    drawn = gym.make("safeshield:ShieldedQuad-v0", render_mode="rgb_array")
    drawn.reset(seed=0, options={"state": [-3.5, 4.5, 0, 0, 0, 0]})
    return {
        "raw": fly(gym.make("SafeObsQuad-v0", disturbance="adversarial"), [0.1, 0.01], 30),
        "shielded": fly(gym.make("ShieldedQuad-v0", **quad), [-1.0, 0.0], 60),
        "own_shield": fly(ShieldWrapper(own, shield=Shield(system, make_walls(system))), [1.0], 70),
        "start": drawn.unwrapped.state,
        "frame": [drawn.render().ndim, isinstance(drawn.get_wrapper_attr("shield"), safeshield.Shield)],
    }


def batch():
    many = gym.make_vec("ShieldedQuad-v0", num_envs=3, noise="adversarial", threads=1)
    policy = make_policy("goal", Scenario(QUAD))
    policy.reset(range(3))
    observations, info = many.reset(seed=0)
    for _ in range(40):
        observations, rewards, _, _, info = many.step(policy(observations))
    return {"states": many.states, "rewards": rewards, **{key: info[key] for key in FLAGS}}


def crazyflie():
    return {"shielded": fly(gym.make("ShieldedCrazyflie-v0", noise="switching"), [1.0, 0.0, 0.0], 40)}


def tuner():
    def make_env(values):
        env = gym.make("SafeObsDoubleIntegrator-v0", max_episode_steps=100)
        system = env.unwrapped.system
        return ShieldWrapper(env, shield=Shield(system, make_walls(system, **values)))

    reports = []
    tuned = tune(
        make_env,
        {"deceleration": (0.5, 1.2)},
        policies=[lambda seen: [1.0]],
        task_policies=[lambda seen: [2 * (1.9 - seen[0]) - 2 * seen[1]]],
        start={"deceleration": 1.0},
        spread=0.2,
        task_weight=0.3,
        episodes=1,
        generations=2,
        seed=0,
        report=reports.append,
    )
    values, episodes, uncertified_rate, certified_episode_rate, mean_return, success_rate = tuned
    again = Tuned(values, episodes, uncertified_rate, certified_episode_rate, mean_return, success_rate)
    return {
        "rates": [episodes, uncertified_rate, certified_episode_rate],
        "facts": [0.5 <= values["deceleration"] <= 1.2, again[4] == tuned.mean_return > 0, len(reports)],
    }


PARTS = (control_loop, declarations, approaches_and_observers, envs, batch, crazyflie, tuner)
