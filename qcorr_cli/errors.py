"""Define the errors that users can mend, and the warning that carries a note.

Each error's message names the cause and the remedy.
"""


class QcorrError(Exception):
    """An error from bad input or failed I/O. The command line exits with its `exit_code`."""

    exit_code = 1


class UsageError(QcorrError):
    """An error from options that cannot be honoured."""

    exit_code = 2


class ArgumentError(UsageError, ValueError):
    """An error from a Python value of a kind that its keyword cannot take."""


class QcorrWarning(UserWarning):
    """A warning of an assumption made or of data lost, which the command line prints as a note."""
