"""What is chosen once, in NumPy: the tracker's weights and the horizon. The proof holds for any choice."""
