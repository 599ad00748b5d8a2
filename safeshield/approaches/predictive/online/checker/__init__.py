"""The checker, on which the proof rests: `check.check` alone accepts a plan (predictive-proof.md, step 7).

limits   1      the half-spaces and balls, where this episode's parameters put them
tube     4-6    where each row can be under a plan
check    7      every row within its limits
balls    7b     every piece of the path outside every ball
"""
