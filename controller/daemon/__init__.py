"""The process behind `beamwarden run`: the core, between the machine, the status PVs and the disk."""
