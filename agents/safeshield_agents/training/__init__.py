"""Train Stable-Baselines3 agents behind the shield.

`options`, `hyperparameters`, `folder` and `policy` work without torch, so that a run can be described,
read and flown from the base install. The other modules need the `train` extra.
"""
