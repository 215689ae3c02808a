"""The beamline and its compiled solver."""
