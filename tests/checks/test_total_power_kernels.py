"""Test that the narrow sums in the kernels for total power are emptied before they overflow."""

import numpy as np
import pytest

from qcorr_cli.checks.total_power import PowerBlockGrid, add_magnitudes
from qcorr_cli.recording.packed_samples import MARGIN, Coding, PackedSamples, pack
from tests.correlator.random_samples import planes_of

pytestmark = pytest.mark.xdist_group("kernels")


@pytest.mark.parametrize("frame_samples", [4000, 32_000, 512_000])
@pytest.mark.parametrize(
    ("bits", "level", "magnitude"), [(2, 1, 0), (2, 3, 1), (4, 7, 0), (8, 127, 0), (8, 255, 127)]
)
def test_a_stuck_input_has_one_magnitude_throughout(bits, level, magnitude, frame_samples):
    """Noise fills the sums only part of the way, and a constant level fills them fastest."""
    n = 512_000
    starts = np.arange(0, n, frame_samples)
    runs = [[0, start, start + frame_samples, 8 * MARGIN + start * bits, -1] for start in starts]
    samples = PackedSamples(
        Coding(bits, 1, False, tuple(range(2**bits))),
        np.pad(pack(np.full(n, level, np.uint8), bits), MARGIN),
        np.array(runs),
    )
    totals, planes = np.zeros((2, 1, 1), np.int64), planes_of(samples, [0], range(n))
    add_magnitudes(samples, np.array([0]), range(n), PowerBlockGrid(0, n, 1), totals, planes)
    assert totals.ravel().tolist() == [magnitude * n, n]
