"""The files that a name stands for."""

import glob
import re
from itertools import zip_longest
from pathlib import Path

from qcorr_cli.errors import QcorrError

_MAX_DEPTH = 4
"""A Mark6 keeps its files this far below /mnt/disks: module, disk, `data`, scan."""


def paths_of(name: str) -> list[Path]:
    """A file, the files of a directory, or those of a glob of files or of directories."""
    path = Path(name)
    if name and path.is_dir():
        paths = _files_in([path])
        problem = f"the directory {name} holds no files"
    elif name and path.exists():
        return [path]
    else:
        matches = [Path(match) for match in glob.glob(name)]  # noqa: PTH207
        paths = [p for p in matches if p.is_file()] or _files_in([p for p in matches if p.is_dir()])
        problem = f"no file matches {name}" if glob.has_magic(name) else f"{name}: no such file"
    if not paths:
        raise QcorrError(f"{problem}. Check the path.")
    return sorted(paths, key=name_order)


def name_order(path: Path) -> str:
    """A key by which part10 follows part9."""
    return re.sub(r"\d+", lambda number: number[0].zfill(20), str(path))


def name_distance(first: Path, second: Path) -> int:
    """In how many words and numbers two paths differ."""
    return len(_differences(str(first), str(second)))


def is_numbered_next(first: Path, second: Path) -> bool:
    """Whether two files' names are the same but for a number that rises by one."""
    match _differences(first.name, second.name):
        case [(a, b)] if a.isdecimal() and b.isdecimal():
            return int(b) == int(a) + 1
    return False


def _differences(first: str, second: str) -> list[tuple[str, str]]:
    a, b = (re.findall(r"\d+|[^\W\d_]+", text) for text in (first, second))
    return [(x, y) for x, y in zip_longest(a, b, fillvalue="") if x != y]


def _files_in(folders: list[Path]) -> list[Path]:
    """Those of the first level that has any."""
    for _ in range(_MAX_DEPTH):
        entries = [
            entry
            for folder in folders
            for entry in folder.iterdir()
            if not entry.name.startswith(".") and entry.name != "lost+found"
        ]
        if files := [entry for entry in entries if entry.is_file()]:
            return files
        folders = [entry for entry in entries if entry.is_dir()]
    return []
