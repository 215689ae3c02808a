"""The models that may be the policy: the original, and a few that were adapted from it."""

from beamwarden.models.store.folder import Model


class Shelf:
    def __init__(self, original: Model, room: int) -> None:
        self.original = original
        self.in_use = original
        self.adapted: list[Model] = []  # the one that was used last comes last
        self._room = room

    def name_of(self, model: Model) -> str:
        return "original" if model is self.original else model.path.name

    def use(self, model: Model) -> None:
        self.in_use = model
        if model in self.adapted:
            self.keep(model)

    def keep(self, model: Model) -> None:
        self.discard(model)
        self.adapted = [*self.adapted, model][-self._room :]

    def discard(self, model: Model) -> None:
        self.adapted = [other for other in self.adapted if other is not model]

    def by_preference(self) -> list[Model]:
        others = [self.original, *reversed(self.adapted)]
        return [self.in_use, *(model for model in others if model is not self.in_use)]
