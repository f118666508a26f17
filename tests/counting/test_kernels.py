"""Each kernel equals its numpy reference exactly, on random blocks."""

import os
import subprocess
import sys

import numpy as np
import pytest

from qcorr_cli.counting.compiled import CompiledCounter
from qcorr_cli.counting.plan import TablePlan
from qcorr_cli.counting.probe import take_snippets
from qcorr_cli.counting.reference import ReferenceCounter
from qcorr_cli.lags import kernels, reference
from qcorr_cli.recording.blocks import MARGIN, Block, Coding, pack

N_THREADS = 2


def random_block(random, bits, n_channels, is_complex, length):
    coding = Coding(bits, n_channels, is_complex, tuple(random.permutation(2**bits).tolist()))
    runs, byte = [], MARGIN
    for thread in range(N_THREADS):
        start = int(random.integers(9))
        while start < length:
            stop = start + int(random.integers(1, random.choice([9, 300, length])))
            byte += int(random.integers(40))
            mask = -1 if random.random() < 0.8 else int(random.integers(-(2**63), 2**63 - 1))
            runs.append([thread, start, stop, 8 * byte + start * coding.sample_bits % 8, mask])
            byte += (stop - start) * coding.sample_bits // 8 + 2
            start = (
                (stop // 8 + 1) * 8 + int(random.integers(20))
                if random.random() < 0.3
                else -(-stop // 8) * 8
            )
    return Block(coding, random.integers(256, size=byte + MARGIN, dtype=np.uint8), np.array(runs))


@pytest.mark.parametrize("seed", range(120))
def test_counters_agree(seed):
    random = np.random.default_rng(seed)
    bits, n_channels = (
        int(random.choice([1, 2, 2, 4, 8])),
        int(random.choice([1, 1, 2, 8, 32, 256])),
    )
    is_complex, length = random.random() < 0.4, 60000 // n_channels + 100
    x = random_block(random, bits, n_channels, is_complex, length)
    if random.random() < 0.25:
        bits, n_channels = int(random.choice([1, 2, 4, 8])), int(random.choice([1, 4]))
    y = random_block(random, bits, n_channels, is_complex, length)
    pairs = np.stack([random.integers(N_THREADS * b.coding.n_channels, size=5) for b in (x, y)], 1)
    row_length = int(random.integers(length // 12, 2 * length))
    plan = TablePlan(
        x.coding,
        y.coding,
        pairs,
        int(random.integers(-9, 9)),
        -3,
        row_length,
        (length + 3) // row_length + 1,
    )
    found = []
    for counter in (ReferenceCounter(plan), CompiledCounter(plan)):
        counter.add(x, y, 1, length // 3)
        counter.add(x, y, length // 3, length)
        found.append(counter.tables())
    assert found[0].any()
    assert np.array_equal(*found)


def test_counters_agree_without_wide_vectors():
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-n0", f"{__file__}::test_counters_agree"],
        env=os.environ | {"NUMBA_CPU_NAME": "generic"},
        capture_output=True,
        text=True,
    )
    assert "120 passed" in done.stdout, done.stdout


def test_counters_do_not_overflow_on_constant_data():
    coding, n = Coding(2, 2, False, (0, 1, 2, 3)), 1 << 21
    block = Block(coding, np.full(n, 255, np.uint8), np.array([[0, 0, n, 8 * MARGIN, -1]]))
    counter = CompiledCounter(TablePlan(coding, coding, np.array([[0, 1]]), 0, 0, n, 1))
    counter.add(block, block, 0, n)
    assert counter.tables().ravel().tolist() == [0] * 15 + [n]


@pytest.mark.parametrize("seed", range(30))
def test_lag_loops_agree(seed):
    random = np.random.default_rng(seed)
    bits, n_channels, is_complex = (
        2 ** int(random.integers(4)),
        2 ** int(random.integers(4)),
        seed % 2 == 0,
    )
    block = random_block(random, bits, n_channels, is_complex, 3000)
    weights = random.standard_normal((1 + is_complex, 2**bits), np.float32)
    stream = int(random.integers(N_THREADS * n_channels))
    values = [loops.weigh(block, stream, 3, 2990, weights) for loops in (reference, kernels)]
    assert np.array_equal(*values)

    def complexes(*shape):
        return random.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0].copy()

    series = complexes(3, 50) if is_complex else complexes(3, 50).real.copy()
    factors = complexes(3, 7), complexes(3, 8)
    assert np.array_equal(reference.turn(series, *factors), kernels.turn(series, *factors))
    spectra, totals = (complexes(2, 5, 33), complexes(2, 5, 33)), np.ones((2, 2, 4, 33), np.float32)
    reference.add_products(*spectra, totals[0])
    kernels.add_products(*spectra, totals[1])
    assert np.array_equal(*totals)


@pytest.mark.parametrize("bits", [1, 2, 4])
@pytest.mark.parametrize("zero", [0, 1, 3, 5])
def test_snippets_that_start_within_a_byte(bits, zero):
    levels = np.random.default_rng(zero).integers(2**bits, size=4096, dtype=np.uint8)
    data, coding = np.pad(pack(levels, bits), MARGIN), Coding(bits, 1, False, tuple(range(2**bits)))
    block, positions = Block(coding, data, np.array([[0, 0, 4096, 8 * MARGIN, -1]])), [0, 512, 3072]
    pairs, within = np.array([[0, 0]]), range(4000)
    snippets = take_snippets((block, block), (zero, zero), pairs, positions, 256, within)
    for at, snippet in zip(positions, snippets, strict=True):
        assert snippet.x.ravel().tolist() == levels[zero + at :][:256].tolist()
