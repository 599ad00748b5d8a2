"""The checks of what a user declares, and what follows from its equations."""
