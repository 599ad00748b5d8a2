"""Fly hostile policies at a shield on its declared model, and say where it fails and what to try."""
