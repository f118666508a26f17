"""Test that qcorr still gives what release 0.1 gave on the samples, within half an error bar."""

import json

import numpy as np
import pytest
from baseband.data import SAMPLE_VDIF

from tests.support import ROOT

RELEASE_0_1 = json.loads((ROOT / "tests/stored/samples_0_1.json").read_text())


@pytest.mark.parametrize("command", RELEASE_0_1)
def test_values_and_errors(qcorr, command):
    files = {path.name: path for path in (ROOT / "sample_data").iterdir()}
    files["SAMPLE_VDIF"] = SAMPLE_VDIF
    now, then = (
        qcorr([files.get(word, word) for word in command.split()]).rows,
        RELEASE_0_1[command],
    )
    for name in [name for name in then if not name.endswith("_err")]:
        errors = then[f"{name}_err"]
        assert (np.abs(now[name] - then[name]) / errors).max() < 0.5, name
        assert now[f"{name}_err"].tolist() == pytest.approx(errors, rel=0.25), name
