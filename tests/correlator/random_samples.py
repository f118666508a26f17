"""Make packed samples of random bytes, with runs of every length, alignment and mask."""

import numpy as np

from qcorr_cli.recording.bit_planes import BitPlanes
from qcorr_cli.recording.packed_samples import MARGIN, Coding, PackedSamples

N_THREADS = 2


def recorders_order(random, bits):
    """Return offset binary, two's complement, an inverse, or at 2 bits an order like Mark5B's."""
    codes = np.arange(2**bits)
    orders = [codes, codes ^ 2 ** (bits - 1), codes[::-1]]
    orders += [[0, 2, 1, 3], [2, 1, 3, 0], [1, 0, 2, 3]] * (bits == 2)
    return orders[random.integers(len(orders))]


def planes_of(samples, streams, numbers, compiled=True):
    """Return bit planes that were filled in two steps, over memory that held other bits."""
    planes = BitPlanes(samples.coding, np.unique(streams), numbers, compiled)
    planes.bits[:] = 0x5A
    for some in numbers[: len(numbers) // 3], numbers[len(numbers) // 3 :]:
        planes.add(samples, some)
    return planes


def random_packed_samples(random, bits, n_channels, is_complex, length, order=None):
    """Return N_THREADS threads of about `length` samples.

    `order` is each code's level, and is by default one that some recorder has.
    """
    order = recorders_order(random, bits) if order is None else order
    coding = Coding(bits, n_channels, is_complex, tuple(np.array(order).tolist()))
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
    return PackedSamples(
        coding, random.integers(256, size=byte + MARGIN, dtype=np.uint8), np.array(runs)
    )
