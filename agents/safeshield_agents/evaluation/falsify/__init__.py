"""Search for the start, actions, noise and disturbance that bring the true state closest to a violation."""
