import io
import logging
import os
import signal
import sys
from contextlib import contextmanager
from dataclasses import dataclass

import pandas as pd
import pytest
from astropy.utils import iers

from qcorr_cli.cli import process_setup
from qcorr_cli.cli.main import main
from qcorr_cli.compilation import waiting_notes
from qcorr_cli.execution import processes
from qcorr_cli.recording.containers import byte_sources

iers.conf.auto_download = False
iers.conf.auto_max_age = None
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for the workers, which already fill the cores


@dataclass
class Run:
    code: int
    out: str
    err: str

    @property
    def rows(self):
        assert self.code == 0, self.err
        return pd.read_csv(io.StringIO(self.out), dtype={"flags": object}).fillna({"flags": ""})

    def refused(self, code, *words):
        """A one-line error with these words, and no result."""
        assert (self.code, self.out) == (code, ""), self.err
        message = self.err.splitlines()[-1]
        assert message.startswith("qcorr: error: ")
        assert all(word in message for word in words), message


@contextmanager
def process_restored():
    """Undo what the command line sets for a process of its own, where pytest would notice."""
    handlers = {number: signal.getsignal(number) for number in process_setup.STOP_SIGNALS}
    try:
        yield
    finally:
        logging.disable(logging.NOTSET)
        for number, handler in handlers.items():
            signal.signal(number, handler)


@pytest.fixture
def qcorr(capfd, monkeypatch, tmp_path):
    """Run the command line in this process, in a scratch folder. Strings split at spaces."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(byte_sources, "_may_map", False)
    monkeypatch.setattr(processes, "allow_forking", lambda _: None)  # pytest has threads
    monkeypatch.setattr(waiting_notes, "announce", lambda *_, **__: None)  # it depends on the cache

    def run(*parts):
        words = [
            w
            for part in parts
            for w in (
                part.split()
                if isinstance(part, str)
                else part
                if isinstance(part, list)
                else [part]
            )
        ]
        monkeypatch.setattr(sys, "argv", ["qcorr", *map(str, words)])
        with pytest.raises(SystemExit) as stop, process_restored():
            main()
        return Run(stop.value.code or 0, *capfd.readouterr())

    return run
