"""All that `beamwarden check` can find out by reading. Nothing here writes."""
