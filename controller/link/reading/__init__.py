"""From PVs to frames."""
