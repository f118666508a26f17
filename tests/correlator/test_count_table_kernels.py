"""Test that the kernels for count tables and total power equal their numpy references."""

import numpy as np
import pytest

from qcorr_cli.checks.total_power import PowerBlockGrid, add_magnitudes
from qcorr_cli.correlator.kernels.count_table_plan import TablePlan
from qcorr_cli.correlator.kernels.count_tables_reference import ReferenceCounter
from qcorr_cli.correlator.serial_correlation_snippets import take_snippets
from qcorr_cli.correlator.zero_lag import make_counter
from qcorr_cli.recording.packed_samples import MARGIN, Coding, PackedSamples, pack
from tests.correlator.random_samples import N_THREADS, planes_of, random_packed_samples

pytestmark = pytest.mark.xdist_group("kernels")


@pytest.mark.parametrize("seed", range(120))
def test_counters_agree(seed):
    random = np.random.default_rng(seed)
    bits = int(random.choice([1, 2, 2, 4, 8]))
    n_channels = int(random.choice([1, 1, 2, 8, 32, 256]))
    is_complex, length = random.random() < 0.4, 60000 // n_channels + 100
    x = random_packed_samples(random, bits, n_channels, is_complex, length)
    if random.random() < 0.25:
        bits, n_channels = int(random.choice([1, 2, 4, 8])), int(random.choice([1, 4]))
    y = random_packed_samples(random, bits, n_channels, is_complex, length)
    # The chosen streams may have no valid sample in common, and then others are drawn.
    for _ in range(5):
        pairs = np.stack(
            [random.integers(N_THREADS * b.coding.n_channels, size=5) for b in (x, y)], 1
        )
        plan = TablePlan(x.coding, y.coding, pairs, n_bins=5)
        # Intervals touch or lie apart, with bins that come round again and lags that step.
        edges = np.sort(random.choice(length, 2 * int(random.integers(2, 12)), replace=False))
        starts, stops = (edges[:-1], edges[1:]) if seed % 2 else (edges[::2], edges[1::2])
        lags = random.integers(-9, 9) + np.cumsum(
            random.integers(-2, 3, len(starts)) * (seed % 3 == 0)
        )
        intervals = np.stack([starts, stops, lags, random.integers(5, size=len(starts))], axis=1)
        tables = []
        planes = [
            planes_of(b, own, range(-50, length + 50))
            for b, own in zip((x, y), pairs.T, strict=True)
        ]
        for counter in (ReferenceCounter(plan), make_counter(plan, planes)):
            counter.add(x, y, intervals[:1])
            counter.add(x, y, intervals[1:])
            tables.append(counter.tables())
        assert np.array_equal(*tables)
        if tables[0].any():
            break
    assert tables[0].any()


@pytest.mark.parametrize("seed", range(60))
def test_magnitudes_agree(seed):
    random = np.random.default_rng(seed)
    bits, n_channels = 2 ** (seed % 4), int(random.choice([1, 1, 2, 8, 32, 256, 3, 12]))
    if n_channels % 3 == 0:
        bits = 8
    length = 60000 // n_channels + 100
    samples = random_packed_samples(random, bits, n_channels, random.random() < 0.4, length)
    size = 8 * int(random.integers(1, max(length // 24, 2)))
    grid, streams = PowerBlockGrid(-8, size, length // size + 2), np.arange(N_THREADS * n_channels)
    streams = streams[: len(streams) // (1 + (seed % 5 == 0))]  # perhaps one thread is not wanted
    totals = np.zeros((2, 2, len(streams), grid.n_blocks), np.int64)
    for compiled in (False, True):
        planes = planes_of(samples, streams, range(length), compiled)
        for within in (range(3, length // 3), range(length // 3, length)):
            add_magnitudes(samples, streams, within, grid, totals[int(compiled)], planes)
    assert totals[0].any()
    assert np.array_equal(*totals)


def test_magnitudes_count_the_outer_levels():
    levels = np.array([0, 1, 2, 3, 3, 3, 1, 1] + [1] * 7 + [0], np.uint8)
    coding, totals = Coding(2, 1, False, (0, 1, 2, 3)), np.zeros((2, 1, 2), np.int64)
    samples = PackedSamples(
        coding, np.pad(pack(levels, 2), MARGIN), np.array([[0, 0, 16, 8 * MARGIN, -1]])
    )
    planes = planes_of(samples, [0], range(16))
    add_magnitudes(samples, np.array([0]), range(16), PowerBlockGrid(0, 8, 2), totals, planes)
    assert totals.tolist() == [[[4, 1]], [[8, 8]]]


def test_counters_do_not_overflow_on_constant_data():
    coding, n = Coding(2, 2, False, (0, 1, 2, 3)), 1 << 21
    samples = PackedSamples(
        coding, np.full(n, 255, np.uint8), np.array([[0, 0, n, 8 * MARGIN, -1]])
    )
    planes = planes_of(samples, [0, 1], range(n))
    counter = make_counter(TablePlan(coding, coding, np.array([[0, 1]]), 1), (planes, planes))
    counter.add(samples, samples, np.array([[0, n, 0, 0]]))
    assert counter.tables().ravel().tolist() == [0] * 15 + [n]


@pytest.mark.parametrize("bits", [1, 2, 4])
@pytest.mark.parametrize("origin", [0, 1, 3, 5])
def test_snippets_that_start_within_a_byte(bits, origin):
    levels = np.random.default_rng(origin).integers(2**bits, size=4096, dtype=np.uint8)
    data, coding = np.pad(pack(levels, bits), MARGIN), Coding(bits, 1, False, tuple(range(2**bits)))
    samples = PackedSamples(coding, data, np.array([[0, 0, 4096, 8 * MARGIN, -1]]))
    positions = [0, 512, 3072]
    pairs, within = np.array([[0, 0]]), range(4000)
    snippets = take_snippets((samples, samples), (origin, origin), pairs, positions, 256, within)
    for at, snippet in zip(positions, snippets, strict=True):
        assert snippet.x.ravel().tolist() == levels[origin + at :][:256].tolist()
