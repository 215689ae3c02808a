"""What "tuned" means."""
