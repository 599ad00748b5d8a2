"""What the two stages of a period, the observer and the approach, are built from and exchange."""
