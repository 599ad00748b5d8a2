"""A program written against release 0.2.0. Do not edit it: it stands for the programs that users have.

It subclasses the release's classes, sets what its manual lets a program set, and uses every import path that
the manual showed. Each part returns figures, and stored_0_2/figures.json holds those that the release gave.
"""

import copy
import pickle

import gymnasium as gym
import numpy as np
import sympy as sp
from safeshield.belief import Belief
from safeshield.stage import Nothing, Stage

from safeshield import (
    Barrier,
    Gaussian,
    Shield,
    ShieldWrapper,
    Status,
    System,
    VectorShieldWrapper,
    barriers,
    observers,
    sets,
)
from safeshield.approaches.base import Answer, Approach, Request
from safeshield.enclosures.plant import Plant
from safeshield.native import Block, Floats, Record, array, kernel, math, routine
from safeshield.wrappers import DeclaredEnv, DelayAction
from safeshield_agents import Check, check, measure_bounds, record_episodes, replay
from safeshield_agents.bounds.risk import over_splits
from safeshield_agents.calibration import log_worst_flights
from safeshield_agents.evaluation.catalogue import Scenario
from safeshield_agents.evaluation.resting import resting_distances
from safeshield_agents.falsification.search import search
from safeshield_agents.training.vec_env import BatchVecEnv
from safeshield_envs import Batch, SystemEnv
from safeshield_envs.double_integrator import DoubleIntegratorEnv, feasibility

KEYS = ("cost", "clearance", "is_success", "intervened", "feasible", "certified", "assured", "status")
x, v, u, wall = sp.symbols("x v u wall")


class Cart(System):
    def __init__(self, limit=2.0, **changes):
        options = {"noise_bound": 0.02, "disturbance_gain": [0, 1], "disturbance_bound": 0.2} | changes
        start = sets.Box([0, 0], 0.1)
        super().__init__(
            [x, v], [u], [v, u], [x], dt=0.02, start=start, input_limits=(-limit, limit), **options
        )
        self.limit = limit


class SpeedLimit(Barrier):
    def __init__(self, speed):
        super().__init__(v <= speed, "speed", alpha=5)
        self.speed = speed


class Logging(Shield):
    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self._statuses = []

    def filter(self, desired):
        decision = super().filter(desired)
        self._statuses.append(decision.status)
        return decision

    @property
    def certified_steps(self):
        return self._statuses.count(Status.CERTIFIED)


class Readings(observers.Observer):
    guaranteed = True

    def reset(self, system, start):
        self.noise, self.updates = system.noise_bound, 0

    def update(self, measurement, applied):
        self.updates += 1
        return sets.Box(measurement, self.noise)


class Last(Record):
    before: Floats = array("inputs")
    now: Floats = array("inputs")


@kernel
def decide(
    plant: Plant, model: Nothing, belief: Belief, request: Request, state: Last, work: Nothing, answer: Answer
) -> None:
    for i in range(len(answer.input)):
        if not request.repeated:
            state.before[i] = state.now[i] if request.sample.step > 0 else plant.reference_input[i]
        change = request.desired[i] - state.before[i]
        answer.input[i] = state.now[i] = state.before[i] + math.copysign(min(abs(change), plant.dt), change)
    answer.feasible, answer.inside, answer.assured = True, False, False


class Smooth(Approach):
    def build(self, design, plant):
        return Stage(routine(decide, plant.sizes), state=Block(Last, plant.sizes))


class Gentle(DoubleIntegratorEnv):
    def __init__(self, top_speed):
        super().__init__(noise="switching")
        self.top_speed, self.episodes = top_speed, 0

    def barriers_for(self, observer):
        speed = self.system.states[1]
        return [*super().barriers_for(observer), Barrier(speed <= self.top_speed, alpha=10)]

    def reset(self, **options):
        self.episodes += 1
        return super().reset(**options)


class Counting(ShieldWrapper):
    def __init__(self, env, **options):
        super().__init__(env, **options)
        self.interventions = 0

    def step(self, action):
        result = super().step(action)
        self.interventions += result[4]["intervened"]
        return result


class Declaring(gym.Env):
    """Meets `DeclaredEnv` by itself."""

    action_space, observation_space = gym.spaces.Box(-1, 1, (1,)), gym.spaces.Box(-9, 9, (2,), np.float64)
    neutral_input, reference_size, overlay = np.zeros(1), 1, None

    def __init__(self):
        self.system = Cart()

    def make_shield(self, approach=2, observer="membership", solver="exact"):
        return Shield(self.system, brakes(self.system), approach, observer, solver)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.zeros(2)
        return np.array([0.0, 7.0]), {}

    def step(self, action):
        push = 2 * action[0]
        self.state = self.state + 0.02 * np.array([self.state[1] + 0.01 * push, push])
        return np.array([self.state[0], 7.0]), self.state[0], False, False, {}


def brakes(system):
    return [barriers.braking(system, side, 1.2, 0.6, alpha=8) for side in barriers.box([x], -2, 2)]


def fly(env, steps=80, **options):
    observation, _ = env.reset(seed=3, **options)
    total = 0.0
    for _ in range(steps):
        observation, reward, _, _, info = env.step(np.ones(env.action_space.shape))
        total += reward
    return np.hstack([total, np.ravel(observation), *(info[key] for key in KEYS if key in info)])


def subclassed_declarations():
    cart, limit = Cart(), SpeedLimit(0.8)
    shield = Logging(cart, [brakes(cart), limit], observer="membership")
    flown = fly(ShieldWrapper(SystemEnv(cart, barriers.box([x], -2, 2), reward=v), shield=copy.copy(shield)))
    for _ in range(5):
        shield.observe([0.0], applied=[0.0])
        decision = shield.filter([2.0])
    noisy = Shield(cart.replace(noise_bound=Gaussian(0.005, risk=0.01, steps=500)), brakes(cart))
    return {
        "flown": flown,
        "own": [cart.limit, limit.speed, shield.certified_steps],
        "decision": [*decision.input, decision.status, decision.assured, len(decision.limiting)],
        "gaussian": [noisy.risk, *noisy.system.noise_bound],
    }


def own_stages():
    tank = System(
        [x], [u], [u], [x], dt=0.1, start=sets.Box([0.5], 0.4), input_limits=(-1, 1), noise_bound=0.01
    )
    observed = Shield(tank, Barrier(x <= 1, alpha=5), observer=Readings())
    observed.observe([0.89])
    smooth = Shield(tank, Barrier(x <= 1), approach=Smooth())
    smooth.observe([0.5])
    smooth = pickle.loads(pickle.dumps(smooth))
    return {"inputs": [*observed.filter([1.0]).input, observed.observer.updates, *smooth.filter([1.0]).input]}


def subclassed_envs():
    env = Counting(Gentle(0.7), observer="membership")
    many = VectorShieldWrapper(gym.vector.SyncVectorEnv([Declaring] * 2))
    return {
        "gentle": [*fly(env), env.interventions > 0, env.unwrapped.episodes],
        "declaring": [*fly(ShieldWrapper(Declaring())), isinstance(Declaring(), DeclaredEnv)],
        "many": fly(many),
    }


def settings():
    env = gym.make("ShieldedDoubleIntegrator-v1", render_mode="rgb_array")
    env.set_wrapper_attr("goal", [0.5])
    env.unwrapped.np_random = np.random.default_rng(1)
    first = env.reset()[0]
    raw = env.unwrapped
    envs = gym.make_vec("ShieldedDoubleIntegrator-v1", 2, noise="given", autoreset_mode="SameStep", threads=1)
    envs.goal = [1.0]
    envs.set_attr("goal", 1.5)
    envs.given_noise[:] = [[1.0], [-1.0]]
    spare = feasibility.surplus(raw.make_shield(), 2.0, np.array([0.02, 0.1]))
    return {
        "single": [*first, *fly(env, options={"state": [0.05, 0.0]}), env.render().ndim],
        "respec": fly(gym.make(env.spec, wall=3.0, tuning=raw.tuning_for("membership"))),
        "batch": [
            *fly(envs),
            *envs.states.ravel(),
            *envs.fleet.error_set(1).center,
            *envs.single(0).unwrapped.state,
        ],
        "declared": [len(raw.barriers), len(raw.constraints), len(raw.barriers_for("membership")), *spare],
    }


def wrapper_options():
    late = Cart(delay=1)
    ahead = barriers.half_space([x], 1, wall, parameters={wall: 2.0}, moving={wall: 0.1})
    env = ShieldWrapper(
        DelayAction(SystemEnv(Cart(), x <= 2, reward=x), 1),
        shield=Shield(late, barriers.braking(late, ahead, 1.0, 0.6, alpha=8), observer="membership"),
        measure=lambda seen: seen[0],
        on_reset=lambda seen, info: {"start": sets.Box([0, 0], 0.11), "parameters": {wall: 1.0}},
        moving=lambda seen, info: {wall: 1.0},
        observation="both",
    )
    return {"flown": fly(env)}


def predictive():
    env = ShieldWrapper(SystemEnv(Cart(), barriers.box([x], -2, 2), reward=x), "predictive", "membership")
    envs = Batch(gym.wrappers.TimeLimit(env, 200), 2, noise="adversarial")
    envs.reset(seed=0)
    infos = [envs.step(np.ones((2, 1)))[4] for _ in range(150)]
    plan = envs.fleet.plan(0)
    return {
        "facts": [
            all(info["assured"].all() and not info["cost"].any() for info in infos),
            (envs.states[:, 0] > 1.8).all(),
            len(plan.times) == len(plan.centers) == len(plan.half_widths),
        ]
    }


def data():
    env = gym.make("ShieldedDoubleIntegrator-v1", approach="none", max_episode_steps=40)
    shield = env.unwrapped.make_shield(observer="membership")
    episodes = record_episodes(env, shield.system, 4)
    found, replayed = measure_bounds(shield.system, episodes), replay(shield, episodes[0])
    stated, broken = over_splits(np.arange(10.0)[:, None], 5, 0, 20, 0)
    return {
        "bounds": [*found.system.noise_bound, found.system.disturbance_bound, found.risk],
        "replay": [replayed.outside.any(), replayed.alarm.any(), *replayed.estimates[-1]],
        "risk": [stated, broken, callable(log_worst_flights)],
    }


def evaluation():
    scenario = Scenario.named("double-integrator", approach=2)
    finding = search(scenario, budget=20)
    return {
        "resting": list(resting_distances(scenario).values()),
        "facts": [
            finding.episodes.violated.any(),
            finding.episodes.least_clearance.min() > 0,
            isinstance(check(Shield(Cart(), brakes(Cart())), episodes=4), Check),
        ],
    }


def trainers_env():
    envs = BatchVecEnv.make("safeshield:ShieldedDoubleIntegrator-v1", num_envs=2, noise="switching")
    envs.seed(0)
    envs.reset()
    envs.set_attr("goal", [0.5])
    observations, rewards, _, _ = envs.step(np.ones((2, 1)))
    return {"step": [*observations.ravel(), *rewards]}


PARTS = (
    subclassed_declarations,
    own_stages,
    subclassed_envs,
    settings,
    wrapper_options,
    predictive,
    data,
    evaluation,
    trainers_env,
)
