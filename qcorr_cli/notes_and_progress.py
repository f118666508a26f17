"""Define how a job gives its user notes and progress, whichever front end runs it."""


class Reporter:
    """A silent receiver of notes and progress. Each front end overrides what it shows."""

    def note(self, text: str) -> None:
        """Tell the user of an assumption that was made, or of data that were lost."""

    def progress(self, n_bytes: int, total: int | None) -> None:
        """Report that `n_bytes` of the recordings are done, out of `total` if that is known."""


class NotesOnly(Reporter):
    """A reporter that passes on notes and drops progress, for a step that is not the whole job."""

    def __init__(self, reporter: Reporter) -> None:
        self._reporter = reporter

    def note(self, text: str) -> None:
        """Pass the note on to the job's reporter."""
        self._reporter.note(text)
