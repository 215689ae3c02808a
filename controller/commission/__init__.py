"""`beamwarden commission`: wiggle one supply at a time, and learn from the answer how the line is wired."""
