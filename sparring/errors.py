"""The ways in which sparring stops on purpose. Anything else is a bug."""


class InputError(ValueError):
    """The user's input is wrong. The message gives the file, the place and the remedy."""


class Interrupted(RuntimeError):
    """Something outside the run stopped it. Nothing is charged, and the same command goes on."""
