"""The functions of `reference`, compiled."""

import numpy as np

from qcorr_cli.arrays import Array
from qcorr_cli.jit import kernel
from qcorr_cli.recording.blocks import BIT, MASK, START, STOP, THREAD, Block


def weigh(block: Block, stream: int, start: int, stop: int, weights: Array) -> Array:
    coding = block.coding
    thread, first_bit, mask_bit = coding.locate(np.array(stream))
    runs = block.runs_within(start, stop)
    runs = runs[(runs[:, THREAD] == thread) & (runs[:, MASK] >> mask_bit & 1 == 1)]
    runs[:, START : STOP + 1] -= start
    runs[:, BIT] += first_bit
    is_whole = (runs[:, STOP] - runs[:, START]).sum() == stop - start
    values = (np.empty if is_whole else np.zeros)((stop - start, coding.n_parts), np.float32)
    by_code = weights.take(coding.level_of_code, axis=1)
    _look_up(block.data, runs, coding.sample_bits, coding.bits, by_code, values)
    return values


@kernel
def _look_up(
    data: Array, runs: Array, width: int, bits: int, by_code: Array, values: Array
) -> None:
    u, n_parts, flat = np.uint64, len(by_code), values.reshape(-1)
    codes = u(by_code.shape[1] - 1)
    for run in runs:
        for part in range(n_parts):
            bit, place = u(run[BIT] + part * bits), u(run[START] * n_parts + part)
            if width % 8 == 0:
                byte, shift = bit >> u(3), bit & u(7)
                for _ in range(run[STOP] - run[START]):
                    flat[place] = by_code[part, u(data[byte]) >> shift & codes]
                    byte, place = byte + u(width // 8), place + u(n_parts)
            else:
                for _ in range(run[STOP] - run[START]):
                    flat[place] = by_code[part, u(data[bit >> u(3)]) >> (bit & u(7)) & codes]
                    bit, place = bit + u(width), place + u(n_parts)


@kernel
def add_products(a: Array, b: Array, totals: Array) -> None:
    for cell in range(a.shape[0]):
        real, imag, a_power, b_power = (
            totals[cell, 0],
            totals[cell, 1],
            totals[cell, 2],
            totals[cell, 3],
        )
        for block in range(a.shape[1]):
            p, q = a[cell, block].view(np.float32), b[cell, block].view(np.float32)
            for k in range(len(real)):
                p_real, p_imag, q_real, q_imag = p[2 * k], p[2 * k + 1], q[2 * k], q[2 * k + 1]
                real[k] += p_real * q_real + p_imag * q_imag
                imag[k] += p_imag * q_real - p_real * q_imag
                a_power[k] += p_real * p_real + p_imag * p_imag
                b_power[k] += q_real * q_real + q_imag * q_imag


@kernel
def turn(values: Array, coarse: Array, fine: Array) -> Array:
    turned, n_fine = np.empty(values.shape, np.complex64), fine.shape[1]
    for row in range(len(values)):
        for step in range(coarse.shape[1]):
            part = slice(step * n_fine, (step + 1) * n_fine)
            source, target, first, ramp = (
                values[row, part],
                turned[row, part],
                coarse[row, step],
                fine[row],
            )
            for k in range(len(source)):
                target[k] = first * ramp[k] * source[k]
    return turned
