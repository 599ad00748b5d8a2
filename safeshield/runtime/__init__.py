"""What runs a shield: it builds the blocks of memory, and takes each period through the two stages."""
