"""Noise and disturbance bounds that cover recorded episodes, and the risk that the next breaks them."""
