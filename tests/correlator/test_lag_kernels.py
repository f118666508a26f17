"""Test that the kernels of the lag and FFT correlators equal their numpy references exactly."""

import numpy as np
import pytest

from qcorr_cli.correlator.kernels import (
    fft_products,
    fft_products_reference,
    lag_products,
    lag_products_reference,
)
from qcorr_cli.correlator.lag_correlator import correlate_slices
from qcorr_cli.correlator.level_weights_and_decoding import DecodedStream
from qcorr_cli.correlator.subintegration_sums import (
    CorrelatorChoice,
    StreamWithMeans,
    measure_subintegrations,
)
from qcorr_cli.correlator.subintegrations import SubintLengths
from qcorr_cli.delay.delay_phase_polynomial import DelayPolynomial
from qcorr_cli.recording.packed_samples import MARGIN, Coding, PackedSamples
from qcorr_cli.time_bins import Bins
from tests.correlator.random_samples import N_THREADS, random_packed_samples

pytestmark = pytest.mark.xdist_group("kernels")


@pytest.mark.parametrize("seed", range(60))
def test_decoding_agrees_across_frame_edges_and_gaps(seed):
    random = np.random.default_rng(seed)
    bits, n_channels = int(random.choice([1, 2, 2, 4, 8])), 2 ** int(random.integers(6))
    samples = random_packed_samples(random, bits, n_channels, seed % 3 == 0, 3000)
    weights = random.integers(-255, 256, (2**bits, samples.coding.n_parts))
    stream, origin = int(random.integers(N_THREADS * n_channels)), int(random.integers(-50, 50))
    plain, compiled = (
        DecodedStream(samples, stream, origin, weights, is_compiled).values(-20, 2990)
        for is_compiled in (False, True)
    )
    assert np.array_equal(plain, compiled)


def random_places(random, n_slices, longest, n_values):
    lengths = random.integers(1, longest, n_slices)
    starts = random.integers(32, n_values - longest - 96, (2, n_slices))
    return np.column_stack([*starts, lengths, random.integers(-(2**23), 2**23, n_slices)])


@pytest.mark.parametrize("step", [32, 64, 128, 256])
def test_lag_products_agree(step):
    random = np.random.default_rng(step)
    x, y = random.choice(np.array([-3, -1, 0, 1, 3], np.int16), (2, 4000))
    places = random_places(random, 20, 1500, len(x))
    implementations = lag_products_reference, lag_products
    assert np.array_equal(*(kernels.count_lags(x, y, places, step) for kernels in implementations))
    assert np.array_equal(
        *(kernels.sum_moments(x, y, places, step, True) for kernels in implementations)
    )
    x, y = x * 400, y * 400
    assert np.array_equal(
        *(kernels.sum_moments(x, y, places, step, False) for kernels in implementations)
    )


@pytest.mark.parametrize("seed", range(20))
def test_slices_agree_across_frame_edges_gaps_and_delay_steps(seed):
    random, is_complex = np.random.default_rng(seed), seed % 3 == 0
    inputs = [
        random_packed_samples(random, 1 + seed % 2, 2 ** (seed % 5), is_complex, 4000) for _ in "xy"
    ]
    weights = random.choice([-3, -1, 1, 3], (2, 2 ** (1 + seed % 2), 1 + is_complex))
    places = random_places(random, 12, 2500, 6000)
    places = places[np.argsort(places[:, 0])]
    plain, compiled = (
        correlate_slices(
            [
                DecodedStream(samples, 1, -7, stream_weights, is_compiled)
                for samples, stream_weights in zip(inputs, weights, strict=True)
            ],
            places,
            32 << seed % 4,
        )
        for is_compiled in (False, True)
    )
    assert plain[1].any()
    assert all(map(np.array_equal, plain, compiled))


def test_lag_products_are_the_plain_sums_and_do_not_overflow():
    random, n = np.random.default_rng(0), 1 << 16
    x, y = random.choice(np.array([-3, -1, 1, 3], np.int16), (2, n + 200))
    place = np.array([[40, 50, n, 0]])
    sums = lag_products.count_lags(x, y, place, 256)[0] // lag_products_reference.PHASOR_SCALE
    plain = [x[40 : 40 + n].astype(int) @ y[50 + k : 50 + k + n] for k in range(-31, 32)]
    assert sums.tolist() == [plain, [0] * 63]
    full_scale = np.full(n + 200, 3, np.int16)
    for sign in (1, -1):
        sums = lag_products.count_lags(full_scale, sign * full_scale, place, 256)
        assert (sums[0, 0] == sign * 9 * n * 512).all()
    filtered = np.full(n + 200, 980, np.int16)
    assert lag_products.sum_moments(filtered, filtered, place, 256, False)[0, 2] == 980**2 * n


@pytest.mark.parametrize(
    "choice",
    [CorrelatorChoice(lag_products_reference.N_LAGS, True), CorrelatorChoice(1 << 17)],
    ids=["lag", "fft"],
)
def test_a_long_interval_at_full_scale_does_not_overflow_32_bits(choice):
    """Every sample is ±3. For the FFT correlator, an all-pass filter also scales them up."""
    n, coding = 1 << 20, Coding(1, 1, False, (0, 1))
    data = np.random.default_rng(0).integers(256, size=n // 8 + 2 * MARGIN, dtype=np.uint8)
    samples = PackedSamples(coding, data, np.array([[0, 0, n, 8 * MARGIN, -1]]))
    signal = DecodedStream(samples, 0, 0, np.array([[-3], [3]]), True)
    if not choice.is_lag_correlator:
        signal = signal.filtered(np.ones(64, np.float32))
    side = StreamWithMeans(signal, np.zeros((1, 1)), np.zeros((1, 1)), 3.0)
    subints, _ = measure_subintegrations(
        side, side, DelayPolynomial(), Bins.regular(range(n), n), choice, SubintLengths.whole()
    )
    assert subints.powers.sum(axis=0).tolist() == pytest.approx([9 * n] * 2, rel=1e-3)
    assert subints.cross[:, choice.n_lags].sum() == pytest.approx(9 * n, rel=1e-3)


@pytest.mark.parametrize(("n_parts", "is_shared"), [(1, True), (1, False), (2, False)])
def test_fft_blocks_agree(n_parts, is_shared):
    random, size = np.random.default_rng(n_parts), 2048
    x, y = random.integers(-255, 256, (2, n_parts, 4000), dtype=np.int16)
    # Two slices with a gap in one block, none in the next, and a block to spare at the end.
    where = [[0, 5], [0, 900], [2, 0], [3, 1100]]
    places = np.column_stack(
        [random_places(random, 4, 800, 4000), random.integers(2**32, size=4), where]
    )
    means = random.standard_normal((4, 2, 2), np.float32)
    scales = np.array([0.01, 0.3], np.float32)
    outs = np.ones((2, 5 * (2 - is_shared), size), np.complex64)
    totals = np.ones((2, 2, 4, size // 2 + 1 if is_shared else size), np.float32)
    for kernels, out, sums in zip(
        (fft_products_reference, fft_products), outs, totals, strict=True
    ):
        kernels.fill_blocks(x, y, places, means, scales, out, is_shared)
        add = kernels.add_shared_products if is_shared else kernels.add_products
        add(out, np.array([0, 1, 1, 0]), sums)
    assert np.array_equal(*outs)
    assert np.array_equal(*totals)
