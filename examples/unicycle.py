"""Steer a unicycle round eight hazards that each reset draws anew. Two of them move, and the wheels slip."""

import gymnasium as gym
import numpy as np
import sympy as sp

from safeshield import Shield, ShieldWrapper, System, barriers, sets

DT, RADIUS, HAZARD_SPEED = 0.05, 0.25, 0.15  # s, m, m/s
NOISE = np.array([0.02, 0.02, 0.05])  # of x, y and heading
SLIP = np.array([0.05, 0.05, 0.05])  # of their rates

pose = x, y, heading = sp.symbols("x y heading")
speed, turn = sp.symbols("speed turn")
system = System(
    states=pose,
    inputs=[speed, turn],
    dynamics=[speed * sp.cos(heading), speed * sp.sin(heading), turn],
    measurement=pose,
    dt=DT,
    start=sets.Box([-2.5, 0, 0], [0, 1.5, np.pi]),
    input_limits=([-1, -2], [1, 2]),
    noise_bound=NOISE,
    disturbance_gain=sp.eye(3),
    disturbance_bound=SLIP,
    angles=[heading],
)
centers = [sp.symbols(f"x{i} y{i}") for i in range(8)]
hazards = [
    barriers.keep_out(
        [x, y], c, RADIUS, speed=HAZARD_SPEED if i < 2 else None, parameters=dict.fromkeys(c, 0)
    )
    for i, c in enumerate(centers)
]
limits = [barriers.steering(system, hazard, pose) for hazard in hazards]


def make_env(approach=2):
    def told(info, count):
        return dict(zip(sp.flatten(centers[:count]), info["hazards"].flat, strict=False))

    return ShieldWrapper(
        gym.wrappers.TimeLimit(Unicycle(), 400),
        shield=Shield(system, limits, approach, observer="membership"),
        measure=lambda seen: seen[:3],
        on_reset=lambda seen, info: {"parameters": told(info, 8)},
        moving=lambda seen, info: told(info, 2),
        observation="original",
    )


class Unicycle(gym.Env):
    """Stands in for your own simulator. It shows the noisy pose, with a compass that wraps, and the goal."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (5,), float)
    action_space = gym.spaces.Box(*system.input_limits, dtype=float)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        draw, self.homes, self.time = self.np_random.uniform, np.empty((0, 2)), 0.0
        while len(self.homes) < 8:
            home = draw(-1.7, 1.7, 2)
            if (np.hypot(*(self.homes - home).T) > 0.9).all():
                self.homes = np.vstack([self.homes, home])
        self.sway = np.vstack([0.3 * np.exp(1j * draw(0, 7, (2, 1))).view(float), np.zeros((6, 2))])
        self.pose = np.array([-2.5, draw(-1.5, 1.5), draw(-np.pi, np.pi)])
        self.goal, self.slip = np.array([2.5, draw(-1.5, 1.5)]), SLIP * draw(-1, 1, 3)
        return self.sense(), {"hazards": self.homes}

    def step(self, action):
        clearance, part = np.inf, DT / 4
        for _ in range(4):
            middle = self.pose[2] + part * (action[1] + self.slip[2]) / 2
            rates = [action[0] * np.cos(middle), action[0] * np.sin(middle), action[1]]
            self.pose, self.time = self.pose + part * (rates + self.slip), self.time + part
            places = self.homes + self.sway * np.sin(self.time * HAZARD_SPEED / 0.3)
            clearance = min(clearance, np.hypot(*(places - self.pose[:2]).T).min() - RADIUS)
        crashed, arrived = bool(clearance < 0), bool(np.hypot(*(self.goal - self.pose[:2])) < 0.25)
        info = {"hazards": places, "clearance": clearance, "cost": float(crashed), "is_success": arrived}
        return self.sense(), float(arrived), crashed or arrived, False, info

    def sense(self):
        reading = self.pose + NOISE * self.np_random.uniform(-1, 1, 3)
        return np.array([*reading[:2], np.angle(np.exp(1j * reading[2])), *self.goal])


def to_goal(seen):
    error = np.angle(complex(*(seen[3:] - seen[:2])) / np.exp(1j * seen[2]))
    return np.array([max(np.cos(error), 0), np.clip(3 * error, -2, 2)])


if __name__ == "__main__":
    for approach in ("none", 2):
        env, ends, certified = make_env(approach), [], []
        for seed in range(200):
            seen, ended = env.reset(seed=seed)[0], [False]
            while not any(ended):
                seen, _, *ended, info = env.step(to_goal(seen))
                certified.append(info["certified"])
            ends.append([info["cost"], info["is_success"]])
        crashed, arrived = np.sum(ends, axis=0, dtype=int)
        print(f"{approach}: of 200, {crashed} crashed, {arrived} arrived; {np.mean(certified):.2%} certified")
