"""Vehicles that show only noisy measurements. Make them with `gymnasium.make`."""
