"""From rows to an input: the nearest one to the desired input, within a window, that meets them all."""
