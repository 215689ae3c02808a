"""The simulated plant, with true parameters of its own."""
