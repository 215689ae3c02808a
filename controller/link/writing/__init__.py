"""From settings to puts."""
