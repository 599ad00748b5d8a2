"""Train PPO on MuJoCo's InvertedPendulum-v5 without one fall, from noisy positions and plain constraints."""

import gymnasium as gym

from safeshield import barriers, from_mujoco


def make_env(approach="predictive", noise_bound=0.005, delay=0, **options):
    """The sensor reads the two positions. Each force reaches the cart `delay` steps late."""
    robot = from_mujoco(gym.make("InvertedPendulum-v5"), noise_bound=noise_bound, delay=delay)
    upright = barriers.box([robot.joint("slider"), robot.joint("hinge")], [-0.9, -0.2], [0.9, 0.2])
    return robot.wrap(upright, approach, **options)


if __name__ == "__main__":
    from stable_baselines3 import PPO

    for name, env in [("no shield", gym.make("InvertedPendulum-v5")), ("shield", make_env())]:
        env = gym.wrappers.RecordEpisodeStatistics(env, buffer_length=10_000)
        PPO("MlpPolicy", env, seed=0).learn(6144)
        falls = sum(length < 1000 for length in env.length_queue)  # The env ends an episode at 0.2 rad.
        print(f"{name}: {falls} falls in {len(env.length_queue)} episodes of training")
