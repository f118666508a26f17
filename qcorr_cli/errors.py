"""Errors that users can mend. Each message names the cause and the remedy."""


class QcorrError(Exception):
    """Bad input, or failed I/O."""

    exit_code = 1


class UsageError(QcorrError):
    """Options that cannot be honoured."""

    exit_code = 2


class ArgumentError(UsageError, ValueError):
    """A Python value of a kind that its keyword cannot take."""


class QcorrWarning(UserWarning):
    """An assumption made, or data lost: what the command line prints as a note."""
