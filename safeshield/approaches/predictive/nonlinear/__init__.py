"""The predictive shield for a plant that no one linear model serves: it linearises along each plan.

docs/nonlinear-proof.md has the proof. `design` runs once and only chooses. `online` runs every period.
"""
