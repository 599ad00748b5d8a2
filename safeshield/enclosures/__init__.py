"""A system and its barriers as generated routines that bound them over boxes."""
