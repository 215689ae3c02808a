"""What follows from a nominal line alone: its defaults, and how well its monitors cover it."""
