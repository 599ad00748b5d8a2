"""Sound bounds of SymPy expressions over sets, as generated and compiled interval arithmetic."""
