"""The decision core against the simulated plant, with no EPICS."""
