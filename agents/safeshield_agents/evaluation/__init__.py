"""Running policies on shielded envs: `check`, `compare`, `falsify` and `paper`, and what they share."""
