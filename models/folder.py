"""Public names. Their code is in `models.store.folder`."""

from beamwarden.models.store.folder import Model, load_model

__all__ = ["Model", "load_model"]
