"""Check where output may go, and write bytes there so that no file ends in half a record."""

import os
import stat
import sys
from pathlib import Path

from qcorr_cli.errors import QcorrError, UsageError


def _check_destination(path: Path, overwrite: bool, inputs: list[Path]) -> None:
    """Refuse a path that lacks its directory, is one, is an input, or would be replaced unasked."""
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
    """Refuse outputs that must not be written, before any file is touched.

    A name of None or `-` means standard output, which needs no check.
    """
    paths = [Path(name) for name in names if name is not None and name != "-"]
    if len({os.path.realpath(path) for path in paths}) < len(paths):
        raise UsageError("two outputs name the same file. Give each its own.")
    for path in paths:
        _check_destination(path, overwrite, inputs)


class Sink:
    """An unbuffered output: the file `name`, or standard output if that is None or `-`.

    `size` counts the bytes written. `can_rewrite` is true for a named regular file, which is the
    only output whose earlier bytes can be changed.
    """

    def __init__(self, name: str | None) -> None:
        self._is_named_file = name is not None and name != "-"
        self.name = name if self._is_named_file else "standard output"
        self.size = 0
        try:
            if name is not None and self._is_named_file:
                self._descriptor = os.open(name, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o666)
            else:
                self._descriptor = sys.stdout.fileno()
        except OSError as error:
            raise self._failure(error) from None
        self.can_rewrite = self._is_named_file and stat.S_ISREG(os.fstat(self._descriptor).st_mode)
        self.is_terminal = os.isatty(self._descriptor)

    def append(self, data: bytes) -> None:
        """Write bytes at the end of the output."""
        self.write_at(self.size, data)

    def write_at(self, position: int, data: bytes) -> None:
        """Write bytes at `position`, which must be the end unless `can_rewrite` is true.

        If the write fails, a file is cut back to its old size.
        """
        remaining = memoryview(data)
        try:
            while remaining:
                if self.can_rewrite:
                    n_written = os.pwrite(
                        self._descriptor, remaining, position + len(data) - len(remaining)
                    )
                else:
                    n_written = os.write(self._descriptor, remaining)
                remaining = remaining[n_written:]
        except BrokenPipeError:
            raise
        except OSError as error:
            if self.can_rewrite:
                os.ftruncate(self._descriptor, self.size)
            raise self._failure(error) from None
        self.size = max(self.size, position + len(data))

    def close(self) -> None:
        """Close the file. Standard output stays open."""
        if self._is_named_file:
            os.close(self._descriptor)

    def _failure(self, error: OSError) -> QcorrError:
        return QcorrError(
            f"cannot write {self.name}: {error.strerror}. Free some space, or write elsewhere."
        )
