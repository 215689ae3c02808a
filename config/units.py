"""Factors to SI units."""

MILLI = 1e-3  # scenarios, PVs and plots use mm, mrad and mA
