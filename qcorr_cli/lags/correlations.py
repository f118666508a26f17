"""From a pair's cells to the correlations of the analogue signals, lag by lag."""

from dataclasses import dataclass, replace

import numpy as np

from qcorr_cli.arrays import ComplexArray, InexactArray, IntArray, RealArray, ratio
from qcorr_cli.lags.cells import Cells
from qcorr_cli.lags.response import undo_quantization
from qcorr_cli.lags.weights import Scale


@dataclass(frozen=True)
class Filtered:
    """The same cells, once narrow lines have been filtered out of both inputs."""

    cells: Cells
    loss: RealArray
    """The share of the noise that went with them, at each frequency of a transform of x."""


@dataclass(frozen=True)
class Correlations:
    """A pair's cells, with all that is needed to undo their quantization."""

    cells: Cells
    keys: IntArray
    """Of each cell."""
    scales: tuple[Scale, Scale]
    rotates: bool
    is_normalized: bool
    """Whether each cell is scaled by its own power, as `--sigma fit` does."""
    filtered: Filtered | None = None
    is_linear: bool = False
    """Take the response as straight, which will do for the scatter of a weak signal."""

    @property
    def n_keys(self) -> int:
        return len(self.scales[0].gain)

    @property
    def gains(self) -> RealArray:
        """(n_cells, 2)."""
        return np.stack([scale.gain[self.keys] for scale in self.scales], axis=1)

    @property
    def powers(self) -> RealArray:
        """(n_cells, 2): the mean |x|² and |y|² that products are divided by."""
        if self.is_normalized:
            return np.maximum(self.cells.powers / self.cells.n[:, None], 1e-9)
        n_parts = self.scales[0].means.shape[1]
        return np.stack([n_parts * scale.spread[self.keys] ** 2 + 1e-9 for scale in self.scales], 1)

    @property
    def phases(self) -> ComplexArray:
        """Each cell's ⟨e^(ihφ)⟩."""
        return self.cells.harmonics / self.cells.n[:, None]

    def merged(self, groups: IntArray) -> "Correlations":
        keys = np.zeros(int(groups.max()) + 1, int)
        keys[groups] = self.keys
        filtered = self.filtered and replace(
            self.filtered, cells=self.filtered.cells.merged(groups)
        )
        return replace(self, cells=self.cells.merged(groups), keys=keys, filtered=filtered)

    def measured(self, cells: Cells) -> ComplexArray:
        """(n_cells, n_lags) normalized products of `cells`, its own or the filtered ones."""
        return cells.means(cells.cross) / np.sqrt(self.powers.prod(axis=1))[:, None]

    def analogue(
        self, measured: ComplexArray, scales: tuple[Scale, Scale] | None = None
    ) -> ComplexArray:
        """Normalized products as unquantized signals would have given them."""
        if self.is_linear:
            return measured / self.gains.prod(axis=1, keepdims=True)
        phases = self.phases if self.rotates else None
        return undo_quantization(
            measured, *(scales or self.scales), self.keys, self.cells.n, phases
        )

    def of_band(self) -> tuple[ComplexArray, ComplexArray]:
        """The normalized products, and the analogue correlations; both without filtered lines."""
        measured = self.measured(self.cells)
        true = self.analogue(measured)
        if self.filtered is None:
            return measured, true
        left, loss, gains = (
            self.measured(self.filtered.cells),
            self.filtered.loss.mean(),
            self.gains,
        )
        gain = gains.prod(axis=1, keepdims=True)
        true = without_lines(true, measured / gain, left / gain, loss)
        kept = ratio(self.filtered.cells.powers, self.cells.powers, 1.0)
        powers = np.maximum(without_lines(1.0, gains**-2, kept / gains**2, loss), 1e-3)
        return (
            left / np.sqrt(np.maximum(kept, 1e-3).prod(axis=1, keepdims=True)),
            true / np.sqrt(powers.prod(axis=1, keepdims=True)),
        )


def without_lines(
    true: InexactArray | float, noisy: InexactArray, left: InexactArray, loss: RealArray | float
) -> ComplexArray:
    """An analogue correlation or spectrum, less what a filter took out.

    Quantization is not linear, so it is undone before filtering: that gives `true`. `noisy` is the
    same with the quantization noise still in, and `left` is what the filter left of `noisy`. The
    filter also took a share `loss` of that noise, which `true` never held.
    """
    return true - (noisy - left) + loss * (noisy - true)
