"""`beamwarden demo`: the IOC and the daemon as real processes, watched over Channel Access."""
