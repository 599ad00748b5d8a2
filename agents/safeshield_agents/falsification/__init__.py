"""An import path of earlier releases. The code is in `safeshield_agents.evaluation.falsify`."""
