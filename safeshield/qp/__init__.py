"""From rows to an input: the nearest one to `qp.desired` within `hold.window` that meets them all."""
