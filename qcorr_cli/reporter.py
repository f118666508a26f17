"""How a job speaks to its user, apart from its rows."""


class Reporter:
    """Silent; the command line and the Python API override what they show."""

    def note(self, text: str) -> None:
        """An assumption made, or data lost."""

    def progress(self, n_bytes: int, total: int | None) -> None:
        """How much of the recordings has been dealt with."""


class NotesOnly(Reporter):
    """For a step whose progress is not the job's."""

    def __init__(self, reporter: Reporter) -> None:
        self._reporter = reporter

    def note(self, text: str) -> None:
        self._reporter.note(text)
