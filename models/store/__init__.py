"""Model folders and recordings."""
