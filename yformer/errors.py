"""The error that the command line shows without a traceback."""


class InputError(ValueError):
    """A file, table or setting cannot be used. The message names the cause."""
