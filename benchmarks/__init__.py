"""SafeShield's speed, as ratios to peers that run in the same process. `make bench` runs all of it."""
