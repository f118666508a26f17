"""Test that the kernels of the lag and FFT correlators equal their numpy references exactly."""

from dataclasses import replace

import numpy as np
import pytest

from qcorr_cli.correlator.decoded_stream import DecodedStream, sample_level_counts
from qcorr_cli.correlator.kernels import (
    fft_products,
    fft_products_reference,
    lag_products_reference,
)
from qcorr_cli.correlator.lag_correlator import correlate_slices
from qcorr_cli.correlator.spectral_stage import N_CROSS_PRODUCTS, FftBlocks, SpectralStage
from qcorr_cli.correlator.subintegration_sums import (
    CorrelatorChoice,
    StreamWithMeans,
    measure_subintegrations,
)
from qcorr_cli.correlator.subintegrations import SubintLengths
from qcorr_cli.delay.delay_phase_polynomial import DelayPolynomial
from qcorr_cli.intervals import overlaps, split_evenly
from qcorr_cli.recording.packed_samples import MARGIN, MASK, Coding, PackedSamples, pack
from qcorr_cli.sampled_band import REAL
from qcorr_cli.time_bins import Bins
from tests.correlator.random_samples import N_THREADS, random_packed_samples
from tests.sky import RATE, baseline
from tests.support import quantize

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
    ends, own = (
        np.array([[-5, 700], [650, 2900]]),
        DecodedStream(samples, stream, origin, weights, True),
    )
    assert np.array_equal(own.mean_values(*ends), replace(own, compiled=False).mean_values(*ends))
    assert np.array_equal(
        *(
            sample_level_counts(samples, stream, origin, range(-20, 2990), own)
            for own in (False, True)
        )
    )


def random_places(random, n_slices, longest, n_values):
    lengths = random.integers(1, longest, n_slices)
    starts = random.integers(32, n_values - longest - 96, (2, n_slices))
    return np.column_stack([*starts, lengths, random.integers(-(2**23), 2**23, n_slices)])


@pytest.mark.parametrize("seed", range(20))
def test_slices_agree_across_frame_edges_gaps_and_delay_steps(seed):
    random, is_complex = np.random.default_rng(seed), seed % 3 == 0
    inputs = [
        random_packed_samples(random, 1 + seed % 2, 2 ** (seed % 6), is_complex, 22_000)
        for _ in "xy"
    ]
    weights = random.choice([-3, -1, 1, 3], (2, 2 ** (1 + seed % 2), 1 + is_complex))
    for samples in inputs:
        samples.runs[::2, MASK] = -1  # or one long run may hide a stream throughout
    streams = [DecodedStream(b, 1, -7, own, False) for b, own in zip(inputs, weights, strict=True)]
    # A slice is valid in both, and its lags reach into the gaps beside it.
    shift, (x_valid, y_valid) = seed - 9, (stream.valid_intervals for stream in streams)
    starts, stops = overlaps(*x_valid, y_valid[0] - shift, y_valid[1] - shift)[:2]
    starts, stops, _ = split_evenly(starts, stops, [2501, 20_000][seed % 4 == 1])
    slopes = random.integers(-(2**23), 2**23, len(starts))
    places = np.column_stack([starts, starts + shift, stops - starts, slopes])
    plain, compiled = (
        correlate_slices(
            [replace(stream, compiled=own) for stream in streams], places, 32 << seed % 4
        )
        for own in (False, True)
    )
    assert plain[1].any()
    assert all(map(np.array_equal, plain, compiled))


def two_bit_stream(levels, weights=(-3, -1, 1, 3)):
    runs = np.array([[0, 0, len(levels), 8 * MARGIN, -1]])
    data = np.pad(pack(levels.astype(np.uint8), 2), MARGIN)
    samples = PackedSamples(Coding(2, 1, False, (0, 1, 2, 3)), data, runs)
    return DecodedStream(samples, 0, 0, np.array(weights)[:, None], True)


def test_lag_products_are_the_plain_sums_and_do_not_overflow():
    n, place = 1 << 16, np.array([[40, 50, 1 << 16, 0]])
    levels = np.random.default_rng(0).integers(4, size=(2, n + 200))
    x, y = 2 * levels - 3
    moments, lags = correlate_slices(list(map(two_bit_stream, levels)), place, 256)
    plain = [x[40 : 40 + n] @ y[50 + k : 50 + k + n] for k in range(-31, 32)]
    assert (lags[0, 0] / lag_products_reference.PHASOR_SCALE).tolist() == [plain, [0] * 63]
    assert moments[0, 0, :3].tolist() == [
        x[40:][:n].sum(),
        y[50:][:n].sum(),
        x[40:][:n] @ x[40:][:n],
    ]
    for level, sign in ((3, 1), (0, -1)):
        streams = [two_bit_stream(np.full(n + 200, own)) for own in (3, level)]
        assert (correlate_slices(streams, place, 256)[1][0, 0, 0] == sign * 9 * n * 512).all()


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
        signal = signal.filtered(np.ones(4096, np.float32), range(n))
    side = StreamWithMeans(signal, np.zeros((1, 1)), np.zeros((1, 1)))
    subints, _ = measure_subintegrations(
        side, side, DelayPolynomial(), Bins.regular(range(n), n), choice, SubintLengths.whole()
    )
    assert subints.powers.sum(axis=0).tolist() == pytest.approx([9 * n] * 2, rel=1e-3)
    assert subints.cross[:, choice.n_lags].sum() == pytest.approx(9 * n, rel=1e-3)


@pytest.mark.parametrize("seed", range(18))
def test_fft_inputs_agree_across_frame_edges_and_gaps(seed):
    random, size = np.random.default_rng(seed), 2048
    n_parts, is_shared = [(1, True), (1, False), (2, False)][seed % 3]
    bits, n_channels = [1, 2, 2, 4, 8, 2][seed // 3], 2 ** (seed % 4)
    weights = np.tile(2 * np.arange(2**bits)[:, None] + 1 - 2**bits, n_parts)
    streams = [
        DecodedStream(
            random_packed_samples(random, bits, n_channels, n_parts == 2, 4000),
            0,
            3,
            weights,
            False,
        )
        for _ in "xy"
    ]
    for stream in streams:
        stream.samples.runs[::2, MASK] = -1
    if seed >= 15:
        streams = [s.filtered(random.random(64, np.float32), range(50, 3900)) for s in streams]
    # Two slices with a gap in one block, none in the next, and a block to spare at the end.
    places = random_places(random, 4, 800, 4000)
    y_lengths, where = places[:, 2] + [0, 77, 0, 30], [[0, 5], [0, 900], [2, 0], [3, 1100]]
    slices = np.column_stack(
        [places[:, :3], y_lengths, where, random.integers(2**32, size=4), places[:, 3]]
    )
    means, scales = random.standard_normal((4, 2, 2), np.float32), np.float32([0.01, 0.3])
    window, results = random.random(size * (seed % 2), np.float32), []
    compiled = [replace(stream, compiled=True).kernel_stream for stream in streams]
    for kernels, inputs in ((fft_products_reference, streams), (fft_products, compiled)):
        x_out, y_out = (
            np.ones((5 * (not is_shared), n_parts * size), np.float32),
            np.ones((5, 2 * size), np.float32),
        )
        moments = np.zeros((4, n_parts**2, 6), np.int64)
        kernels.fill_blocks(*inputs, slices, means, scales, window, x_out, y_out, 64, moments)
        results.append((x_out, y_out, moments))
    assert results[0][1].any()
    assert all(map(np.array_equal, *results))


@pytest.mark.parametrize("n_products", [2, 4, 6])
@pytest.mark.parametrize(
    ("n_x_bins", "n_bins", "n_positive", "n_taps"),
    [
        (0, 641, 641, 0),
        (0, 641, 641, 4),
        (641, 641, 641, 0),
        (641, 1280, 640, 0),
        (1280, 1280, 640, 0),
        (1280, 1280, 1280, 0),
    ],
    ids=["shared", "shifted", "real", "real and mirrored", "centred", "from the edge"],
)
def test_products_of_spectra_agree(n_products, n_x_bins, n_bins, n_positive, n_taps):
    random = np.random.default_rng(n_products)
    x = random.standard_normal((4 * bool(n_x_bins), 2 * n_x_bins), np.float32).view(np.complex64)
    y = random.standard_normal((4, 2 * 1280), np.float32).view(np.complex64)
    phases = random.integers(-(2**31), 2**31, (4, 2)) * [[1], [0], [1], [1]]
    blocks = np.column_stack([[0, 1, 1, 0], phases, [-3, 0, 9, 700]])
    taps, totals = (
        random.standard_normal((n_taps, 4), np.float32),
        np.ones((2, 2, n_products, n_bins), np.float32),
    )
    for kernels, sums in zip((fft_products_reference, fft_products), totals, strict=True):
        kernels.add_products(x, y, blocks, taps, n_positive, sums)
    assert np.array_equal(*totals)


@pytest.mark.parametrize("in_bins", [0.02, -0.5, 3.0, 7.25, -11.5])
def test_a_shifted_spectrum_keeps_the_fringe_and_the_noise(in_bins):
    """A fringe rate between two bins is the worst case."""
    size, length, reach, n = 4096, 3072, 512, 200 * 3072
    polynomial = DelayPolynomial(delay=600.3, fringe_rate=in_bins / size)
    x, y = baseline(1, n + 2048, 0.3, delay=600.3 / RATE, fringe=in_bins / size * RATE)
    streams = [two_bit_stream(quantize(own, 2)[0]) for own in (x, y)]
    streams = [replace(own, spread=own.values(0, n).std()) for own in streams]
    starts = length * np.arange(200)
    blocks = FftBlocks.along_model(
        streams, polynomial, size, starts, starts + length, 0 * starts, reach
    )
    ((_, ((real, imag),)),) = SpectralStage(streams, blocks).sums_in_band(REAL, N_CROSS_PRODUCTS, 1)
    lags = np.abs(np.fft.fft((real + 1j * imag)[:-1], size)[: 2 * reach]) / (n * size / 2)
    assert not blocks.rotates and lags.argmax() == reach
    # Two bits keep 0.88 of a weak ρ, and a little more of this one.
    measured = 0.3 * 0.885
    assert 0.95 < lags[reach] / measured < 1.02
    assert np.sqrt(np.mean(lags[: reach - 100] ** 2) * n / 2) == pytest.approx(1, abs=0.12)
