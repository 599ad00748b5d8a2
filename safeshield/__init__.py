"""Safe reinforcement learning when the state cannot be seen."""
