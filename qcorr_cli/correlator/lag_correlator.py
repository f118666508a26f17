"""Run the lag (XF) correlator, which multiplies small integer weights directly at a few dozen lags.

The samples come in slices, from `subintegration_sums`.
"""

from collections.abc import Iterator

import numpy as np

from qcorr_cli.array_helpers import IntArray
from qcorr_cli.correlator.decoded_stream import DecodedStream
from qcorr_cli.correlator.kernels import lag_products_reference
from qcorr_cli.correlator.kernels.count_table_plan import PARTS

_SAMPLES_AT_ONCE = 1 << 19
"""The samples decoded at a time.

More would leave the cache, and fewer would spend their time in Python.
"""


def correlate_slices(
    signals: tuple[DecodedStream, DecodedStream], places: IntArray, step: int
) -> tuple[IntArray, IntArray]:
    """Run the lag correlator on some slices, whose `places` are given in positions.

    Return the results of the kernels `sum_moments` and `count_lags`, each as
    (n_slices, n_tables, …).
    """
    if signals[0].compiled:
        from qcorr_cli.correlator.kernels.lag_products import correlate_packed

        return correlate_packed(*(signal.kernel_stream for signal in signals), places, step)
    moments, lags = [], []
    for (x, y), local_places in _decoded_groups(signals, places):
        tables = [(x[i], y[j], local_places, step) for i, j in PARTS[: len(x) ** 2]]
        moments.append(
            np.stack(
                [lag_products_reference.sum_moments(*arguments) for arguments in tables],
                axis=1,
            )
        )
        lags.append(
            np.stack(
                [lag_products_reference.count_lags(*arguments) for arguments in tables], axis=1
            )
        )
    return np.concatenate(moments), np.concatenate(lags)


def _decoded_groups(
    signals: tuple[DecodedStream, DecodedStream], places: IntArray
) -> Iterator[tuple[tuple[IntArray, IntArray], IntArray]]:
    """Yield the values of x and y round each group of slices, and the slices' places in them."""
    times = places[:, lag_products_reference.X_AT]
    edges = np.flatnonzero(np.diff((times - times[0]) // _SAMPLES_AT_ONCE, prepend=-1, append=-1))
    for chosen in map(slice, edges[:-1].tolist(), edges[1:].tolist()):
        local_places = places[chosen].copy()
        firsts = (local_places[:, :2].min(axis=0) - lag_products_reference.N_LAGS).tolist()
        ends = (
            (local_places[:, :2] + local_places[:, 2:3]).max(axis=0) + lag_products_reference.N_LAGS
        ).tolist()
        local_places[:, :2] -= firsts
        x, y = map(DecodedStream.values, signals, firsts, ends)
        yield (x, y), local_places
