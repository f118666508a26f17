"""Make packed samples of random bytes, with runs of every length, alignment and mask."""

import numpy as np

from qcorr_cli.recording.packed_samples import MARGIN, Coding, PackedSamples

N_THREADS = 2


def random_packed_samples(random, bits, n_channels, is_complex, length, order=None):
    """Return N_THREADS threads of about `length` samples.

    `order` is each code's level, and is random by default.
    """
    order = random.permutation(2**bits) if order is None else order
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
