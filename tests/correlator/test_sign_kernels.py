"""Test that the kernels for bit planes and for their signs equal their numpy references exactly."""

import numpy as np
import pytest

from qcorr_cli.checks.kernels import sign_products, sign_products_reference
from qcorr_cli.recording.bit_planes import SPARE_BYTES
from qcorr_cli.recording.bit_planes_reference import pack_planes
from tests.correlator.random_samples import N_THREADS, planes_of, random_packed_samples

pytestmark = pytest.mark.xdist_group("kernels")
IMPLEMENTATIONS = sign_products_reference, sign_products


@pytest.mark.parametrize("seed", range(90))
def test_bit_planes_agree_across_frame_edges_and_gaps(seed):
    random = np.random.default_rng(seed)
    bits, n_channels = int(random.choice([1, 2, 2, 4, 8])), 2 ** int(random.integers(8))
    samples = random_packed_samples(random, bits, n_channels, seed % 3 == 0, 9000)
    streams = np.unique(random.integers(N_THREADS * n_channels, size=[5, 60][seed % 2]))
    numbers = range(int(random.integers(-20, 60)), int(random.integers(6000, 9050)))
    planes = planes_of(samples, streams, numbers)
    reference = np.zeros_like(planes.bits)
    pack_planes(samples, streams, numbers.start, numbers.stop, planes.first, reference)
    within = np.s_[..., numbers.start - planes.first : numbers.stop - planes.first]
    plain, compiled = (
        np.unpackbits(own, axis=-1, bitorder="little")[within] for own in (reference, planes.bits)
    )
    levels, valid = samples.decode(streams, numbers.start, numbers.stop)
    valid = np.repeat(valid, samples.coding.n_parts, axis=0)
    assert valid.any()
    assert np.array_equal(plain[0], compiled[0])
    assert np.array_equal(plain[:, valid], compiled[:, valid])
    assert np.array_equal(compiled[0][valid], levels.reshape(valid.shape)[valid] >> bits - 1)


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
