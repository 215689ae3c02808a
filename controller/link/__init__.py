"""The machine as the controller meets it: Channel Access, through the PV map of the config."""
