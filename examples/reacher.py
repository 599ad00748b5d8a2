"""Keep the fingertip of MuJoCo's Reacher-v5 out of a disc, from noisy angles and plain constraints."""

import gymnasium as gym
import numpy as np

from safeshield import barriers, from_mujoco

CENTER, RADIUS = (0.1, 0.14), 0.04  # m


def make_env(approach="predictive", max_episode_steps=50, **options):
    robot = from_mujoco(gym.make("Reacher-v5", max_episode_steps=max_episode_steps), noise_bound=0.002)
    disc = barriers.keep_out(robot.position("fingertip")[:2], CENTER, RADIUS, "disc")
    return robot.wrap([robot.limits, disc], approach, **options)


def reach(env, goal):
    """Torques that pull the fingertip straight at a goal."""
    shoulder, elbow = np.cumsum(env.unwrapped.data.qpos[:2])
    upper, fore = 0.1 * np.exp(1j * shoulder), 0.11 * np.exp(1j * elbow)
    gap = complex(*goal) - upper - fore
    pull = np.imag(np.conj([upper + fore, fore]) * gap)
    return (100 * pull - 0.2 * env.unwrapped.data.qvel[:2]).clip(-1, 1)


if __name__ == "__main__":
    for approach in ("none", "predictive"):
        env = make_env(approach, noise="adversarial")
        env.reset(seed=0)
        infos = [env.step(reach(env, CENTER))[4] for _ in range(50)]
        least, assured = min(info["clearance"] for info in infos), sum(info["assured"] for info in infos)
        print(f"{approach}: least clearance {least:.4f} m, {assured} of {len(infos)} steps assured")
