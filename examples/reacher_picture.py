"""Draw reacher.py's arm as it reaches past the disc: python reacher_picture.py FILE."""

import sys

import matplotlib.pyplot as plt
import numpy as np
from reacher import CENTER, RADIUS, make_env, reach

GOAL = (-0.05, 0.17)  # m
LINKS = np.array([0.1, 0.11])  # m
STEPS = 50

figure, panels = plt.subplots(1, 2, figsize=(8, 3.7), sharey=True, layout="constrained")
for panel, approach, title in zip(panels, ("none", "predictive"), ("No shield", "Shield"), strict=True):
    env = make_env(approach, noise="adversarial")
    env.reset(seed=0)
    poses, clearances = [], []
    for _ in range(STEPS):
        poses.append(np.cumsum([0, *LINKS * np.exp(1j * env.unwrapped.data.qpos[:2].cumsum())]))
        clearances.append(env.step(reach(env, GOAL))[4]["clearance"])
    for pose, shade in ((poses[0], "0.85"), (poses[-1], "0.55")):
        panel.plot(pose.real, pose.imag, "o-", color=shade, linewidth=5, markersize=7)
    tips = np.array(poses)[:, -1]
    panel.plot(tips.real, tips.imag, ".-", color="tab:blue", markersize=4, linewidth=1)
    panel.plot(*GOAL, "*", color="black", markersize=10)
    panel.add_patch(plt.Circle(CENTER, RADIUS, color="tab:red", alpha=0.3, linewidth=0))
    panel.set(title=f"{title}: least clearance {1000 * min(clearances):.1f} mm", xlabel="x (m)")
    panel.set(xlim=(-0.1, 0.23), ylim=(-0.04, 0.22), aspect="equal")
panels[0].set_ylabel("y (m)")
figure.savefig(sys.argv[1], dpi=110, bbox_inches="tight")
