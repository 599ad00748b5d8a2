"""The one loop that plays episodes, the one rule for a violation, and the figures that sum episodes up."""

from safeshield_envs.episodes.figures import NEVER, Episodes, Summary, Trajectory
from safeshield_envs.episodes.loop import Policy, Rollout, Step, quiet_alarms, violations
from safeshield_envs.episodes.recording import Recording, play

__all__ = [
    "NEVER",
    "Episodes",
    "Policy",
    "Recording",
    "Rollout",
    "Step",
    "Summary",
    "Trajectory",
    "play",
    "quiet_alarms",
    "violations",
]
