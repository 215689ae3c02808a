"""The two ways in which a command can fail with something to tell its user."""


class InputError(ValueError):
    """An argument or a file is unusable. The message names the cause; commands exit with status 2."""


class RunError(RuntimeError):
    """Something failed while running. The message names the cause; commands exit with status 1."""
