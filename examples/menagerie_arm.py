"""Keep the hand and the elbow of a KUKA iiwa above a table and outside two balls, on joint speeds.

The model is MuJoCo Menagerie's: pip install mujoco-menagerie.
"""

import mujoco
import numpy as np

from safeshield import barriers, from_mujoco

TABLE = 0.2  # m: its height, with room for the links' thickness
BALLS = {"left ball": (0.35, 0.35, 0.5), "right ball": (0.2, -0.4, 0.6)}  # m
RADIUS = 0.15  # m
POINTS = {"hand": "attachment_site", "elbow": "link4"}  # a site and a body


def iiwa():
    import mujoco_menagerie

    return mujoco_menagerie.get("kuka_iiwa_14").model("iiwa14")


def make_env(approach=2, model=None, **options):
    """The encoders are good to 0.001 rad, and the drives to 0.01 rad/s."""
    robot = from_mujoco(
        model or iiwa(),
        dt=0.02,
        inputs="velocity",
        keyframe="home",
        noise_bound=0.001,
        disturbance_bound=0.01,
    )
    constraints = robot.limits
    for point, name in POINTS.items():
        place = robot.position(name)
        constraints.append(barriers.half_space(place, [0, 0, -1], -TABLE, f"{point}, table", alpha=10))
        constraints += [barriers.keep_out(place, BALLS[b], RADIUS, f"{point}, {b}", alpha=10) for b in BALLS]
    return robot.wrap(constraints, approach, **options)


def locate(model, data, point):
    """The true place of the hand or the elbow, and its Jacobian, both by MuJoCo."""
    thing = data.site(POINTS[point]) if point == "hand" else data.body(POINTS[point])
    jacobian = np.zeros((3, model.nv))
    mujoco.mj_comPos(model, data)
    (mujoco.mj_jacSite if point == "hand" else mujoco.mj_jacBody)(model, data, jacobian, None, thing.id)
    return thing.xpos.copy(), jacobian


def ram(env, point, obstacle, seed=0, steps=300):
    """Drive a point at an obstacle. Yields each step's true distance to that, and its `info`."""
    model, data = env.unwrapped.model, env.unwrapped.data
    env.reset(seed=seed)
    for _ in range(steps):
        place, jacobian = locate(model, data, point)
        toward = np.array([0, 0, -1]) if obstacle == "table" else BALLS[obstacle] - place
        speeds = 50 * toward @ jacobian
        if point == "elbow":  # Lift the hand out of the way.
            speeds[2:] = 50 * locate(model, data, "hand")[1][2, 2:]
        info = env.step(speeds.clip(-1, 1))[4]
        place, _ = locate(model, data, point)
        yield (
            place[2] - TABLE if obstacle == "table" else np.linalg.norm(BALLS[obstacle] - place) - RADIUS,
            info,
        )


if __name__ == "__main__":
    for approach in ("none", 2):
        env = make_env(approach, noise="adversarial", disturbance="adversarial")
        for point in POINTS:
            least = {each: min(gap for gap, _ in ram(env, point, each)) for each in ("table", *BALLS)}
            print(f"approach {approach}, {point}:", ", ".join(f"{k} {gap:.4f} m" for k, gap in least.items()))
