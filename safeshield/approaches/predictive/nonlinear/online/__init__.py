"""The kernels that run every period.

The proof rests on `taylor`, `period`, `perturbation`, `tube`, `limits`, `checker`, `tail` and `tracker`.
The modules `planner`, `interior`, `riccati` and `gains` only choose. `search` and `stage` join the two.
"""
