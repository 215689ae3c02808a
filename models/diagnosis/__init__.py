"""Names the fault behind an unfamiliar profile, from that profile, the readbacks and the nominal model."""

from .diagnostician import Diagnosis, Diagnostician

__all__ = ["Diagnosis", "Diagnostician"]
