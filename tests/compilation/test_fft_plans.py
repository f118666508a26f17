"""Test that FFT plans are right, that they are measured once, and that a wait is explained."""

import os
import subprocess
import sys

import numpy as np
import pytest

from qcorr_cli.compilation import kernel_cache, waiting_notes
from qcorr_cli.compilation.fft_plans import fft_plan_for
from tests.support import ROOT

PLAN = """
import hashlib, numpy as np
from qcorr_cli.compilation import fft_plans, waiting_notes
with waiting_notes.noting_waits(print):
    plan = fft_plans.fft_plan_for("", 2, 8192, True)
plan.source[:] = np.random.default_rng(0).standard_normal((2, 8192))
plan.run()
print(hashlib.sha256(plan.result).hexdigest())
"""


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("is_real", [False, True])
def test_plans_transform_as_numpy_does(compiled, is_real):
    forward, back = (fft_plan_for("", 3, 320, compiled, is_real, own) for own in (False, True))
    series = np.random.default_rng(0).standard_normal((3, 320, 2)) @ [1, 0 if is_real else 1j]
    forward.source[:] = series
    forward.run()
    assert forward.result == pytest.approx(
        (np.fft.rfft if is_real else np.fft.fft)(series), abs=1e-4
    )
    back.source[:] = forward.result
    back.run()
    assert back.result == pytest.approx(320 * series, abs=1e-3)


def test_a_plan_is_measured_once_for_all_runs_and_again_if_it_is_damaged(tmp_path):
    def run():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        command = [sys.executable, "-c", PLAN]
        return subprocess.Popen(
            command, cwd=ROOT, env=environment, stdout=subprocess.PIPE, text=True
        )

    together = sorted(
        (process.communicate()[0].splitlines() for process in [run(), run()]), key=len
    )
    assert together[1] == [
        f"{waiting_notes.PLANNING}. The result is kept for later runs.",
        *together[0],
    ]
    (wisdom,) = tmp_path.rglob("*.wisdom")
    wisdom.write_bytes(wisdom.read_bytes()[:100] + b"\xff\0")
    assert waiting_notes.PLANNING in run().communicate()[0]
    assert waiting_notes.PLANNING not in run().communicate()[0]


def test_a_compilation_is_announced_once(monkeypatch):
    def unwritable(_function):
        raise RuntimeError("no locator available")

    monkeypatch.setattr(kernel_cache, "_OptionalCache", unwritable)
    notes = []
    with waiting_notes.noting_waits(notes.append):
        assert [kernel_cache.kernel(lambda n: n + 1)(own) for own in (1, 2)] == [2, 3]
    (note,) = notes
    assert note.startswith(waiting_notes.COMPILING) and "NUMBA_CACHE_DIR" in note
