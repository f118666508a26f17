"""The examples in the README and the manual run, and print what they show."""

import doctest
import os
import pty
import re
import subprocess
import sys
from pathlib import Path

import pytest

from qcorr_cli.measuring.flags import MEANINGS
from tests.support import ROOT

PAGES = [ROOT / "README.md", ROOT / "sample_data/README.md", *sorted((ROOT / "docs").glob("*.md"))]


def sessions(page):
    """Each command of the console blocks, with the lines shown below it."""
    blocks = re.findall(r"```console\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    return re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", "".join(blocks), re.MULTILINE)


def on_a_terminal(command, folder):
    """Standard output as a terminal gets it, then standard error."""
    reader, terminal = pty.openpty()
    script = f'qcorr() {{ "{sys.executable}" -m qcorr_cli "$@"; }}; set -o pipefail; {command}'
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        ["bash", "-c", script], cwd=folder, env=environment, stdout=terminal, stderr=subprocess.PIPE
    )
    assert done.returncode == 0, done.stderr
    os.write(terminal, b"\0")
    shown = b""
    while not shown.endswith(b"\0"):
        shown += os.read(reader, 1 << 16)
    os.close(reader), os.close(terminal)
    return (shown[:-1] + done.stderr).decode().replace("\r\n", "\n")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "sample_data").symlink_to(ROOT / "sample_data")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    "page", [p for p in PAGES if sessions(p)], ids=lambda p: f"{p.parent.name}/{p.name}"
)
def test_commands(page, folder):
    for command, shown in sessions(page):
        assert on_a_terminal(command, folder) == shown, command
    for made in [*folder.glob("*.vdif"), *folder.glob("*.m5b")]:
        assert made.read_bytes() == (ROOT / "sample_data" / made.name).read_bytes()


@pytest.mark.usefixtures("folder")
def test_python_examples():
    failed, attempted = doctest.testfile(
        str(ROOT / "docs/python.md"), module_relative=False, encoding="utf-8"
    )
    assert (failed, attempted > 5) == (0, True)


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text("utf-8")):
            content = (page.parent / target).read_bytes().decode(errors="ignore")
            headings = [
                h.lower().replace(" ", "-") for h in re.findall(r"^#+ (.*)", content, re.MULTILINE)
            ]
            assert not anchor or anchor in headings, (page.name, target, anchor)


def test_every_flag_is_documented():
    text = Path(ROOT / "docs/conventions.md").read_text("utf-8").split("## Flags")[1]
    assert re.findall(r"^\| `(\w+)` \|", text, re.MULTILINE) == list(MEANINGS)
