"""The kernels that run every period.

The proof rests on `taylor`, `period`, `tube`, `checker`, `tail` and `tracker`. The modules `planner`,
`interior`, `riccati` and `gains` only choose. `stage` joins the two.
"""
