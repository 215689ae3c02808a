"""A channel that can take a put back."""

from typing import cast

from .channel import Channel
from .circuit import Circuit


class SetpointChannel(Channel):
    def reopen(self) -> None:
        """Clear the channel and create it anew. An IOC then drops a put that it has not begun, unanswered."""
        if self.circuit is None or self.sid is None:
            return
        cast(Circuit, self.circuit).reopen(self)
