"""All that is summed for each key and pair. Sums add over spans, threads and machines."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from qcorr_cli.arrays import Array, IntArray, RealArray
from qcorr_cli.lags.band import BandSums
from qcorr_cli.lags.spectra import SpectrumSums
from qcorr_cli.measuring.weighting import Weighted


def each_array(function: Callable[..., Array], *records: Any) -> Any:
    """Apply a function to the matching arrays of like dataclasses. None is a record of zeros."""
    first = next((record for record in records if record is not None), None)
    if first is None:
        return None
    if isinstance(first, np.ndarray):
        return function(*(np.zeros_like(first) if each is None else each for each in records))
    parts = {
        name: each_array(function, *(each and getattr(each, name) for each in records))
        for name in vars(first)
    }
    return type(first)(**parts)


def side_by_side(records: list[Any]) -> Any:
    """One record for all pairs, from one for each."""
    return each_array(lambda *arrays: np.stack(arrays, axis=1), *records)


@dataclass(frozen=True)
class Sums:
    """Every array is (n_keys, n_pairs, …). None stands for zeros."""

    tables: IntArray
    """At the nearest whole lag to the model: (…, 1 or 4, n_x_levels, n_y_levels)."""
    stuck: RealArray | None = None
    """Samples in blocks in which an input stuck."""
    blanked: RealArray | None = None
    """Valid samples that were taken out as bursts."""
    check: Weighted | None = None
    """Where power changes: the stretches of like power, for the flag `unsteady`."""
    windows: Weighted | None = None
    """Likewise those of a short --sigma-window, for the estimate itself."""
    band: BandSums | None = None
    spectra: SpectrumSums | None = None

    def __len__(self) -> int:
        return len(self.tables)

    def __add__(self, other: "Sums") -> "Sums":
        return each_array(np.add, self, other)

    def __getitem__(self, keys: slice) -> "Sums":
        return each_array(lambda array: array[keys], self)

    def placed(self, first: int, n_keys: int) -> "Sums":
        """Among `n_keys` keys, from `first` on; the others are zero."""

        def place(array: Array) -> Array:
            whole = np.zeros((n_keys, *array.shape[1:]), array.dtype)
            whole[first : first + len(array)] = array
            return whole

        return self if len(self) == n_keys else each_array(place, self)
