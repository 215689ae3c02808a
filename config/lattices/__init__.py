"""Importers: from the lattice files of other programs to a config."""
