"""Interval arithmetic, and the code that bounds a SymPy expression with it. It knows nothing of `System`."""
