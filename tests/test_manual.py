"""The examples in the README and the manual run, and print what they show.

`python -m tests.test_manual` rewrites the outputs that differ, and redraws the pictures.
"""

import doctest
import math
import os
import pty
import re
import shlex
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import chdir, contextmanager, redirect_stderr, redirect_stdout, suppress
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest

from qcorr_cli.cli import console
from qcorr_cli.cli.main import main
from qcorr_cli.estimation.flagging import FLAG_MEANINGS
from qcorr_cli.recording.containers import byte_sources
from tests.conftest import process_restored
from tests.support import ROOT

DOCS = ROOT / "docs"
PAGES = [
    *(ROOT / name for name in ("README.md", "CHANGELOG.md", "sample_data/README.md")),
    *sorted(DOCS.rglob("*.md")),
]
BLOCK = re.compile(r"(?<=```console\n).*?(?=```)", re.DOTALL)
EXAMPLE = re.compile(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", re.MULTILINE)
MEASURED = re.compile(r"(?<![\w:.])(-?\d+(?:\.\d+|(?=\(\d)))(?:\((\d+)\))?")
"""A number with decimals or an error, as -0.123(45). Counts and times must match exactly."""


def text_of(page):
    return page.read_text("utf-8")


def for_pages_with(language):
    pages = [page for page in PAGES if f"```{language}\n" in text_of(page)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: str(page.relative_to(ROOT)))


@contextmanager
def scratch_folder():
    with tempfile.TemporaryDirectory() as name, chdir(name):
        Path("sample_data").symlink_to(ROOT / "sample_data")
        yield Path(name)


def in_this_process(command, terminal):
    with (
        redirect_stdout(terminal),
        redirect_stderr(terminal),
        patch.object(sys, "argv", shlex.split(command)),
        patch.object(byte_sources, "_may_map", False),
        patch.object(console, "_PROGRESS_AFTER_SECONDS", math.inf),
        process_restored(),
        pytest.raises(SystemExit) as stop,
    ):
        main()
    return stop.value.code or 0


def in_a_shell(command, terminal):
    # Standard error goes by way of a pipe, so that a slow machine draws no progress bar.
    script = f'qcorr() {{ "{sys.executable}" -m qcorr_cli "$@"; }}; set -o pipefail; {command}'
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        ["bash", "-c", script], env=environment, stdout=terminal, stderr=subprocess.PIPE, text=True
    )
    terminal.write(done.stderr)
    return done.returncode


def read_to_end(reader):
    chunks = []
    with os.fdopen(reader, "rb", buffering=0) as stream, suppress(OSError):  # once it is closed
        chunks.extend(iter(partial(stream.read, 1 << 16), b""))
    return b"".join(chunks).decode().replace("\r\n", "\n")


def printed_by(command):
    """What a terminal shows. Only lines that need a shell get one, since that is slow."""
    run = in_this_process if re.fullmatch(r"qcorr [^|;<>&$]*", command) else in_a_shell
    reader, writer = pty.openpty()
    with ThreadPoolExecutor(1) as pool:
        printed = pool.submit(read_to_end, reader)
        with os.fdopen(writer, "w", encoding="utf-8") as terminal:
            code = run(command, terminal)
    assert code == 0, f"{command}\n{printed.result()}"
    return printed.result()


def is_close(shown, printed):
    """Two matches of MEASURED, which may differ as they do between processors.

    That is by one in the last digit or a tenth of the error; with no error, after the fifth digit.
    """
    units = [10.0 ** -len(value.partition(".")[2]) for value, _ in (shown, printed)]
    values = [float(value) for value, _ in (shown, printed)]
    errors = [int(own[1] or 0) * unit for own, unit in zip((shown, printed), units, strict=True)]
    slack = max(1.01 * max(units), errors[0] / 10 or 1e-4 * abs(values[0]))
    return abs(values[0] - values[1]) <= slack and abs(errors[0] - errors[1]) <= 1.01 * max(units)


def agree(shown, printed):
    words = [MEASURED.sub("#", text).split() for text in (shown, printed)]
    return words[0] == words[1] and all(
        map(is_close, MEASURED.findall(shown), MEASURED.findall(printed))
    )


@pytest.mark.parametrize(
    ("shown", "printed", "expected"),
    [
        ("0.3012(18)", " 0.3013(19)", True),
        ("-0.0000(20)", "0.0001(20)", True),
        ("--delay 4.289843us", "--delay 4.289861us", True),
        ("0.3012(18)", "0.3016(18)", False),
        ("0.3012(18)", "0.3012(21)", False),
        ("0.3012(18)", "-0.3012(18)", False),
        ("0.3012(18)", "0.3012(18) tone", False),
        ("0.983", "0.985", False),
        ("320000", "320001", False),
        ("00:00:00.005", "00:00:00.006", False),
    ],
)
def test_only_last_digits_may_differ(shown, printed, expected):
    assert agree(shown, printed) == expected


@for_pages_with("console")
def test_commands(page):
    with scratch_folder() as folder:
        for command, shown in EXAMPLE.findall("".join(BLOCK.findall(text_of(page)))):
            printed = printed_by(command)
            assert agree(shown, printed), f"$ {command}\n{printed}\n{__doc__}"
        for made in folder.glob("*.png"):
            assert f"images/{made.name})" in text_of(page)
        if page.parent.name == "sample_data":
            for stored in [*page.parent.glob("*.vdif"), *page.parent.glob("*.m5b")]:
                made, kept = (np.fromfile(path, np.uint8) for path in (stored.name, stored))
                assert (made != kept).mean() < 1e-4  # a sample on a threshold may fall either way


@for_pages_with("pycon")
def test_python_examples(page):
    with scratch_folder():
        failed, attempted = doctest.testfile(str(page), module_relative=False, encoding="utf-8")
    assert attempted and not failed


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", text_of(page), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_links_lead_somewhere():
    for page in PAGES:
        for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text_of(page)):
            target = page.parent / name if name else page
            assert target.is_file(), (page.name, name)
            assert not anchor or anchor in anchors_of(target), (page.name, name, anchor)


def test_the_readme_lists_every_page():
    for page in DOCS.rglob("*.md"):
        assert f"]({page.relative_to(ROOT)})" in text_of(ROOT / "README.md")


def test_the_architecture_names_files_that_exist():
    names = re.findall(r"`([\w/]+\.py)`", text_of(DOCS / "architecture.md"))
    missing = [n for n in names if not ((ROOT / "qcorr_cli" / n).exists() or (ROOT / n).exists())]
    assert names and not missing


def test_every_flag_is_documented():
    assert re.findall(r"^\| `(\w+)` \|", text_of(DOCS / "flags.md"), re.MULTILINE) == list(
        FLAG_MEANINGS
    )


def rewrite(page):
    """Put what its commands print into a page, and what they draw into docs/images."""
    from PIL import Image

    def renewed(example):
        command, shown = example.groups()
        printed = printed_by(command)
        return f"$ {command}\n{shown if agree(shown, printed) else printed}"

    with scratch_folder() as folder:
        text = BLOCK.sub(lambda block: EXAMPLE.sub(renewed, block[0]), text_of(page))
        page.write_text(text, "utf-8")
        for made in folder.glob("*.png"):
            with Image.open(made) as picture:  # a palette makes the file a third of the size
                small = picture.convert("RGB").quantize(method=Image.Quantize.FASTOCTREE)
            small.save(DOCS / "images" / made.name, optimize=True)


if __name__ == "__main__":
    for each in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        rewrite(each)
