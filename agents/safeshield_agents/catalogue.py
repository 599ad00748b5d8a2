"""Where programs written from the first release's `examples/tune_quad.py` find these names."""

from safeshield_agents.evaluation.catalogue import CRAZYFLIE, DOUBLE_INTEGRATOR, QUAD, Scenario

__all__ = ["CRAZYFLIE", "DOUBLE_INTEGRATOR", "QUAD", "Scenario"]
