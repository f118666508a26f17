"""Test that the vector kernels are also exact where the processor has no AVX-512."""

import os
import platform
import subprocess
import sys

import pytest

from tests.support import ROOT

AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+bmi,+bmi2,+popcnt,+fma"}


@pytest.mark.slow
@pytest.mark.xdist_group("narrow")
def test_kernels_agree_without_wide_vectors():
    from numba.core.codegen import get_host_cpu_features

    has_avx2 = platform.machine() == "x86_64" and "+avx2" in get_host_cpu_features()
    files = [f"tests/correlator/test_{kind}_kernels.py" for kind in ("count_table", "lag", "sign")]
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-n0", "-k", "agree", *files],
        cwd=ROOT,
        env=os.environ | (AVX2 if has_avx2 else {"NUMBA_CPU_NAME": "generic"}),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "passed" in done.stdout, done.stdout
