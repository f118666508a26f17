"""Test help, notes and warnings, as a person or a script reads them."""

import os
import pty
import re
import shlex
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import typer
from baseband.data import SAMPLE_VDIF

from qcorr_cli.cli import command_table, console, disk_space, message_wrapping, result_writing
from qcorr_cli.estimation.flagging import FLAG_MEANINGS
from qcorr_cli.options.declarations import ReportingOptions
from qcorr_cli.output.columns import CORRELATE, Column, Result
from tests.conftest import process_restored

NAMES = [
    *(command.name for command in command_table._COMMANDS),
    *(f"theory {command.name}" for command in command_table._THEORY_COMMANDS),
]


@pytest.mark.parametrize("name", ["", "theory", *NAMES])
def test_help_is_plain_and_its_examples_parse(qcorr, monkeypatch, name):
    monkeypatch.setenv("COLUMNS", "80")
    text = qcorr(name, "--help").out
    assert max(map(len, text.splitlines())) <= 80 and not re.search(r"[<{│\x1b]", text)
    for example in re.findall(r"^  qcorr (.*)", text.replace("\\\n", ""), re.MULTILINE):
        command, words = typer.main.get_command(command_table.app), shlex.split(example)
        while hasattr(command, "commands"):
            command = command.commands[words.pop(0)]
        assert command.make_context("qcorr", words).params


def test_usage(qcorr):
    bare, wrong = qcorr(), qcorr("correlate")
    assert (bare.code, bare.out) == (2, qcorr("--help").out)
    assert wrong.code == 2 and "qcorr correlate [OPTIONS] REC [REC2]" in wrong.err


def test_prose_wraps_between_words_and_keeps_an_option_with_its_value():
    text = (
        "qcorr: note: it has no headers, so read it with --format Mark5B-512-8-2, or `qcorr info`."
    )
    for width in range(40, 80):
        lines = message_wrapping.wrap_message(text, width).splitlines()
        assert max(map(len, lines)) <= width and " ".join(map(str.strip, lines)) == text
        for whole in ("--format Mark5B-512-8-2", "`qcorr info`"):
            assert any(whole in line for line in lines)


def test_options_stay_pasteable():
    options = (
        "--pairs '0:0, 1:1' --delay -4.289863us --delay-rate 1.23456789e-06 --sky-freq 8400MHz"
    )
    first, rest = message_wrapping.wrap_message(
        f"qcorr: note: give correlate: {options}", 50
    ).split("\n", 1)
    assert first == "qcorr: note: give correlate:" and max(map(len, rest.splitlines())) <= 50
    assert "\n" not in (joined := rest.replace("\\\n", "")) != rest
    assert shlex.split(joined) == shlex.split(options)


def test_a_statement_gets_a_line_of_its_own():
    statement = "clock_early = 2024y001d00h00m00s : 1.500012 usec : 2024y001d00h00m00s : 1.2e-12;"
    lines = message_wrapping.wrap_message(
        f"qcorr: note: for Hn, write {statement} Then run again.", 60
    ).split("\n")
    assert lines == ["qcorr: note: for Hn, write", f"    {statement}", "    Then run again."]


def test_only_a_terminal_gets_wrapped_notes(capsys, monkeypatch):
    text = "word " * 30 + "\x1b[2J"
    console.Console(quiet=False).note(text)
    assert capsys.readouterr().err == f"qcorr: note: {'word ' * 30}\\x1b[2J\n"
    reader, terminal = pty.openpty()
    with os.fdopen(terminal, "w") as stream, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", stream)
        console.Console(quiet=False).note(text)
        shown = b""
        while not shown.endswith(b"2J\r\n"):
            shown += os.read(reader, 9999)
    os.close(reader)
    assert [len(line) < 80 for line in shown.splitlines()] == [True] * 3


def write_rows(flags, job_notes=(), conclude=None, expected_rows=None, **options):
    def job(reporter):
        for text in job_notes:
            reporter.note(text)
        columns = [Column("flags", "text", "", width=100)]
        batches = iter([{"flags": np.array(flags)}])
        return Result("correlate", columns, batches, expected_rows=expected_rows)

    with process_restored():
        result_writing.write_rows(job, ReportingOptions(**options), conclude=conclude)


@pytest.mark.usefixtures("qcorr")
def test_the_limit_on_notes_spares_other_notes_and_the_closing_advice(capfd):
    def conclude(reporter):
        for number in range(20):
            reporter.note(f"channel {number} is fine.")

    gaps = [f"a gap of {n:,} rows." for n in range(990, 1090)]
    write_rows(["", "lost", "lost|few"], [*gaps, "frames were lost."], conclude)
    lines = capfd.readouterr().err.splitlines()
    assert lines[11:16] == [
        "qcorr: note: a gap of 1,001 rows. Further notes like this are left out.",
        "qcorr: note: frames were lost.",
        "qcorr: flagged rows: 2 of 3",
        f"qcorr:   2 lost: {FLAG_MEANINGS['lost']}",
        f"qcorr:   1 few: {FLAG_MEANINGS['few']}",
    ]
    assert lines[16:] == [f"qcorr: note: channel {number} is fine." for number in range(20)]


@pytest.fixture
def megabyte_free(monkeypatch):
    disk = SimpleNamespace(f_bavail=1000, f_frsize=1000, f_blocks=10**6)
    monkeypatch.setattr(os, "statvfs", lambda _: disk)


@pytest.mark.usefixtures("qcorr", "megabyte_free")
@pytest.mark.parametrize(
    ("output", "n_rows", "is_noted"),
    [
        ("r.fits", 11000, True),
        ("r.fits", 9000, False),
        ("r.fits", None, False),
        (os.devnull, 10**9, False),
    ],
)
def test_a_result_that_will_fill_the_disk(capfd, output, n_rows, is_noted):
    write_rows([""], expected_rows=n_rows, output=output)
    assert ("1.1 MB, and its disk has 1 MB free" in capfd.readouterr().err) == is_noted


@pytest.mark.usefixtures("megabyte_free")
def test_a_simulation_that_will_fill_the_disk(qcorr):
    assert "a.vdif will take about 1.28 MB" in qcorr("simulate a.vdif --bits 8 --duration 20ms").err


def test_the_size_of_a_row_is_near_the_truth(qcorr):
    lines = qcorr("correlate", SAMPLE_VDIF).out.splitlines()[1:]
    size = np.mean([len(line) + 1 for line in lines])
    assert disk_space.row_bytes(CORRELATE, "csv") == pytest.approx(size, rel=0.15)


@pytest.mark.parametrize(
    ("total", "words"),
    [(10**12, "at 100 MB/s, this will take about 2.8 h"), (3 * 10**11, None), (None, None)],
)
def test_a_long_job_says_so_once_whatever_its_slow_start(capsys, monkeypatch, total, words):
    clock = SimpleNamespace(monotonic=lambda: 0)
    monkeypatch.setattr(console, "time", clock)
    reporter, shown = console.Console(quiet=False), []
    for step, now in enumerate([1, *range(30, 60)]):
        clock.monotonic = lambda now=now: now
        reporter.progress(step * 10**8, total)
        shown.append(capsys.readouterr().err)
    assert [words in text for text in shown if text] == ([True] if words else [])
    assert not any(shown[5:])


def test_a_type_that_belies_the_name(qcorr):
    run = qcorr("theory noise --rho 0 --to fits -o x.csv")
    assert "x.csv is written as fits" in run.err and run.code == 0
    for words in ("--to fits -o x.fit", "--to csv -o x.txt", "--to csv"):
        assert qcorr("theory noise --rho 0", words).err == ""


def test_info_strict(qcorr):
    qcorr("simulate good.vdif --duration 2ms")
    qcorr("simulate loud.vdif --duration 2ms --recorded-step 0.2")
    runs = [qcorr("info", w) for w in ("good.vdif --strict", "loud.vdif --strict", "loud.vdif")]
    assert [run.code for run in runs] == [0, 3, 0] and runs[1].out == runs[2].out
