"""A lattice's names, made unique and fit for a config."""

import re

from ..names import MAX_NAME, RESERVED, pv_name


class Names:
    def __init__(self) -> None:
        self.changed: list[str] = []  # for the user to see
        self._taken = set(RESERVED)
        self._counts: dict[str, int] = {}

    def take(self, wanted: str) -> str:
        """An element that comes again is NAME.2, NAME.3 and so on."""
        stem = re.sub("[^A-Za-z0-9_.:$-]", "_", wanted)
        if not stem[:1].isalpha():
            stem = "E" + stem

        name = stem[:MAX_NAME]
        while pv_name(name).lower() in self._taken:
            self._counts[stem] = self._counts.get(stem, 1) + 1
            suffix = f".{self._counts[stem]}"
            name = stem[: MAX_NAME - len(suffix)] + suffix

        self._taken.add(pv_name(name).lower())
        if name != wanted:
            self.changed.append(f"{wanted:.60} to {name}")
        return name
