"""The twin: the nominal model, fitted to the measurements."""
