"""What a check finds."""

from collections.abc import Sequence

NAMES_SHOWN = 6


class Problem(str):
    """Keeps the daemon from working, or from working safely. A plain `str` is only a remark."""


def listed(names: Sequence[str]) -> str:
    more = len(names) - NAMES_SHOWN
    return ", ".join(names[:NAMES_SHOWN]) + (f" and {more} more" if more > 0 else "")
