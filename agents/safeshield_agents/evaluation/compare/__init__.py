"""Compare approaches, policies and noises on shared seeds, and report the result."""
