"""What both engines give: sums of lag products, cell by cell."""

from dataclasses import dataclass, fields

import numpy as np

from qcorr_cli.arrays import Array, ComplexArray, IntArray, RealArray

N_PHASES = 32
"""Fringe phases at which quantization is undone. The response's 16th harmonic is below 1e-5."""


def sum_by(values: Array, groups: IntArray, n_groups: int) -> Array:
    """Add up the first axis of `values` by group."""
    sums = np.zeros((n_groups, *values.shape[1:]), values.dtype)
    if not len(groups):
        return sums
    if (groups[1:] < groups[:-1]).any():
        order = np.argsort(groups, kind="stable")
        values, groups = values[order], groups[order]
    if groups[0] == groups[-1]:
        sums[groups[0]] = values.sum(axis=0)
        return sums
    firsts = np.flatnonzero(np.append(True, groups[1:] != groups[:-1]))
    sums[groups[firsts]] = values if len(firsts) == len(groups) else np.add.reduceat(values, firsts)
    return sums


@dataclass(frozen=True)
class Cells:
    """Sums over each cell's samples u, so that cells add. The first axis counts cells.

    x and y are integer weights less their key's mean, and y is turned by the fringe phase φ if that
    changes. Lag k pairs x[u] with y[u + shift + k], for k from −n_lags to n_lags.
    """

    n: RealArray
    cross: ComplexArray
    """Σ x y*, (n_cells, 2 n_lags + 1)."""
    n_products: RealArray
    """How many products each lag has; (n_cells, 1) if all have n."""
    autos: ComplexArray
    """Σ x x* and Σ y y* at each lag, (n_cells, 2, 2 n_lags + 1). Empty unless asked for."""
    powers: RealArray
    """Σ |x|² and Σ |y|², (n_cells, 2)."""
    signs: ComplexArray
    """Σ x y* at lag 0, of the weights' signs alone."""
    harmonics: ComplexArray
    """Σ e^(ihφ), (n_cells, N_PHASES / 2 + 1)."""
    fractions: RealArray
    """Σ f and Σ f², (n_cells, 2), where the track lies at lag f."""
    time: RealArray
    """Σ u."""
    frequency: RealArray
    """Σ dφ/du, in turns per sample."""

    @property
    def n_lags(self) -> int:
        return self.cross.shape[1] // 2

    @property
    def fraction(self) -> RealArray:
        return self.fractions[:, 0] / self.n

    @property
    def drift(self) -> RealArray:
        """The range of a steady drift that would spread the delay as much, in samples."""
        return np.sqrt(12 * np.maximum(self.fractions[:, 1] / self.n - self.fraction**2, 0))

    def means(self, sums: ComplexArray) -> ComplexArray:
        """Per product. A lag with few products is tapered away instead of being scaled up."""
        return sums / np.maximum(self.n_products, self.n[:, None] / 4)

    def merged(self, groups: IntArray) -> "Cells":
        n_groups = int(groups.max()) + 1
        return Cells(*(sum_by(getattr(self, f.name), groups, n_groups) for f in fields(self)))
