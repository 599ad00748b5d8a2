"""Train envs × arms × algorithms × seeds, and compare the arms.

Data flows one way: study file → `plan` → `runner` (or `cluster`) → run folders → `results` → `report`.
"""
