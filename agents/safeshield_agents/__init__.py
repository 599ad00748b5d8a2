"""Scripted policies, training, studies, reports and the `safeshield` command."""
