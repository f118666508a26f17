"""Where output bytes go. A file is never left ending in half a record."""

import os
import stat
import sys
from pathlib import Path

from qcorr_cli.errors import QcorrError, UsageError


def check_destination(path: Path, overwrite: bool, inputs: list[Path]) -> None:
    try:
        if not path.exists():
            if not path.absolute().parent.is_dir():
                raise QcorrError(f"cannot write {path}: its directory does not exist. Create it.")
            return
        if any(other.exists() and path.samefile(other) for other in inputs):
            raise QcorrError(f"{path} is an input, and is never replaced. Choose another output.")
        if path.is_dir():
            raise QcorrError(f"{path} is a directory. Name a file in it.")
        if path.is_file() and not overwrite:
            raise QcorrError(f"{path} exists. Give --overwrite to replace it.")
    except OSError as error:
        raise QcorrError(f"cannot write {path}: {error.strerror}. Check the path.") from None


def check_destinations(names: list[str | None], overwrite: bool, inputs: list[Path]) -> None:
    """Refuse before any file is touched."""
    paths = [Path(name) for name in names if name is not None and name != "-"]
    if len({os.path.realpath(path) for path in paths}) < len(paths):
        raise UsageError("two outputs name the same file. Give each its own.")
    for path in paths:
        check_destination(path, overwrite, inputs)


class Sink:
    def __init__(self, name: str | None) -> None:
        self._is_own = name is not None and name != "-"
        self.name = name if self._is_own else "standard output"
        self.size = 0
        try:
            if name is not None and self._is_own:
                self._descriptor = os.open(name, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o666)
            else:
                self._descriptor = sys.stdout.fileno()
        except OSError as error:
            raise self._failure(error) from None
        self.can_rewrite = self._is_own and stat.S_ISREG(os.fstat(self._descriptor).st_mode)
        self.is_terminal = os.isatty(self._descriptor)

    def append(self, data: bytes) -> None:
        self.write_at(self.size, data)

    def write_at(self, position: int, data: bytes) -> None:
        """If this fails, the file has its old size again."""
        view = memoryview(data)
        try:
            while view:
                if self.can_rewrite:
                    done = os.pwrite(self._descriptor, view, position + len(data) - len(view))
                else:
                    done = os.write(self._descriptor, view)
                view = view[done:]
        except BrokenPipeError:
            raise
        except OSError as error:
            if self.can_rewrite:
                os.ftruncate(self._descriptor, self.size)
            raise self._failure(error) from None
        self.size = max(self.size, position + len(data))

    def close(self) -> None:
        if self._is_own:
            os.close(self._descriptor)

    def _failure(self, error: OSError) -> QcorrError:
        return QcorrError(
            f"cannot write {self.name}: {error.strerror}. Free some space, or write elsewhere."
        )
