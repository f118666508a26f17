"""Fixtures that run qcorr's public API, and share each run among the tests of its columns."""

import warnings
from functools import cache

import pytest

import qcorr_cli
from tests.support import write_pair


@pytest.fixture(scope="session")
def run():
    """Give a function that runs a command on two recordings, and returns its table."""

    def run_command(command, paths, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", qcorr_cli.QcorrWarning)
            return getattr(qcorr_cli, command)(*paths, workers=1, **options)

    return run_command


@pytest.fixture(scope="module")
def record(tmp_path_factory):
    """Give a function that writes a `Baseline` once, and returns the two paths."""

    @cache
    def write(baseline):
        return write_pair(tmp_path_factory.mktemp("baseline"), *baseline.signals(), baseline.bits)

    return write


@pytest.fixture(scope="module")
def measure(run, record):
    """Give a function that returns a command's rows for a `Baseline`, as a data frame.

    The integration is in samples. A baseline's delay and fringe rate are given as the model, except
    to `fringe`, which has to find them.
    """

    @cache
    def rows(command, baseline, integration, **options):
        if command != "fringe":
            options.setdefault("delay", baseline.delay or None)
            options.setdefault("fringe_rate", baseline.fringe_rate or None)
        if baseline.is_complex:
            options["band_zero"] = "centre"
        paths = record(baseline)
        return run(command, paths, integration=f"{integration}samples", **options).to_pandas()

    return rows
