"""Test that the kernels of the check for tones equal their numpy references exactly."""

import numpy as np
import pytest

from qcorr_cli.checks.kernels import sign_products, sign_products_reference
from qcorr_cli.checks.kernels.sign_products_reference import SPARE_BYTES
from tests.correlator.random_samples import N_THREADS, random_packed_samples

pytestmark = pytest.mark.xdist_group("kernels")
IMPLEMENTATIONS = sign_products_reference, sign_products


@pytest.mark.parametrize("seed", range(60))
def test_packed_signs_agree_across_frame_edges_and_gaps(seed):
    random = np.random.default_rng(seed)
    bits, n_channels = int(random.choice([1, 2, 2, 4, 8])), 2 ** int(random.integers(6))
    codes = np.arange(2**bits)
    # The codes are offset binary, two's complement, inverted, or at 2 bits in Mark5B's order.
    orders = [codes, codes ^ 2 ** (bits - 1), codes[::-1]] + [[0, 2, 1, 3]] * (bits == 2)
    order = orders[random.integers(len(orders))]
    samples = random_packed_samples(random, bits, n_channels, seed % 3 == 0, 3000, order)
    streams = np.unique(random.integers(N_THREADS * n_channels, size=5))
    start, stop = int(random.integers(-20, 60)), int(random.integers(2000, 3050))
    n_rows, n_signs = len(streams) * samples.coding.n_parts, stop + 24
    signs = np.zeros((2, n_rows, n_signs // 8 + 1 + SPARE_BYTES), np.uint8)
    for kernels, out in zip(IMPLEMENTATIONS, signs, strict=True):
        kernels.pack_signs(samples, streams, start, stop, -24, out)
    plain, compiled = np.unpackbits(signs, axis=-1, bitorder="little")[..., start + 24 : n_signs]
    assert plain.any()
    assert np.array_equal(plain, compiled)


def random_arguments(random, longest):
    x, y = random.integers(256, size=(2, 3, longest // 8 + 200 + SPARE_BYTES), dtype=np.uint8)
    starts, lengths = random.integers(500, 1000, (2, 9)), random.integers(1, longest, 9)
    phases, slopes = random.integers(2**32, size=9), random.integers(-(2**25), 2**25, 9)
    intervals = np.column_stack([*starts, lengths, phases, slopes])
    return x, y, random.integers(3, size=(4, 2)), intervals, random.integers(-490, 490, 8)


@pytest.mark.parametrize("name", ["sum_sign_products", "sum_rotated_sign_products"])
@pytest.mark.parametrize("longest", [20, 700, 9000, 60_000])
def test_sign_products_agree(name, longest):
    arguments = random_arguments(np.random.default_rng(longest), longest)
    assert np.array_equal(*(getattr(kernels, name)(*arguments) for kernels in IMPLEMENTATIONS))


def test_sign_products_are_the_plain_sums():
    x, y, rows, intervals, lags = random_arguments(np.random.default_rng(0), 3000)
    sums = sign_products.sum_sign_products(x, y, rows, intervals, lags)
    x, y = (2 * np.unpackbits(s, axis=1, bitorder="little").astype(int) - 1 for s in (x, y))
    assert sums.tolist() == [
        [[x[i, a : a + n] @ y[j, b + lag : b + lag + n] for lag in lags] for i, j in rows]
        for a, b, n, _, _ in intervals
    ]
