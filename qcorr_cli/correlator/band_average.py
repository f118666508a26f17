"""From lags to a whole band: the weights that do it, and what a short window of lags loses.

The correlation over a whole band, along a track.
"""

from dataclasses import dataclass, replace
from functools import cache, lru_cache

import numpy as np
from scipy import fft

from qcorr_cli.arrays import Array, BoolArray, ComplexArray, IntArray, RealArray, ratio, sum_by
from qcorr_cli.correlator.decoding import WeightScale
from qcorr_cli.correlator.kernels.lag_products_reference import FASTEST_FRINGE
from qcorr_cli.correlator.quantization_correction import Correlations
from qcorr_cli.frequency_band import Band

_FRACTIONS = np.linspace(-0.5, 0.5, 9)
"""The loss goes as a sine of the fractional delay, and is interpolated between these."""


_KEPT_FRACTIONS = 32
"""Per sample. Between them, a Taylor series of second order is good to 2e-4."""


@cache
def _quadrature() -> tuple[RealArray, RealArray]:
    """Exact for a turn or less across the band."""
    return np.polynomial.legendre.leggauss(12)


def band_kernels(fractions: RealArray, n_lags: int, band: Band) -> ComplexArray:
    """The mean of ν^j e^(2πiν(k − f)) over the band, as (3, n_fractions, 2 n_lags + 1).

    ν is in turns per sample. Summed over lags k against the correlations, with the track at lag f,
    they give ∫ ν^j S dν for j = 0, 1, 2, where S is the cross spectrum and the first is ρ.
    Sharp band edges leave a share 1 / K of the correlation beyond lag K. That is as much as lies
    between K / 2 and K, so those lags count twice.
    """
    lags = np.arange(-n_lags, n_lags + 1)
    offset = lags - fractions[:, None]
    # Near its zero the closed form cancels badly.
    nodes, weights = _quadrature()
    nodes = band.low + (nodes + 1) / 2 * band.width
    near = np.exp(2j * np.pi * np.outer(offset[:, n_lags], nodes)) * (weights / 2)
    offset[np.abs(offset) < 1e-9] = 1
    inverse = -1j / (2 * np.pi * offset)
    at_low, at_high = (
        np.outer(np.exp(-2j * np.pi * edge * fractions), np.exp(2j * np.pi * edge * lags))
        / band.width
        for edge in (band.low, band.high)
    )
    kernels = np.empty((3, *offset.shape), complex)
    for order in range(3):  # integration by parts
        kernels[order] = band.high**order * at_high - band.low**order * at_low
        if order:
            kernels[order] -= order * kernels[order - 1]
        kernels[order] *= inverse
    for order in range(3):
        kernels[order, :, n_lags] = near @ nodes**order
    kernels *= np.where(np.abs(lags) > max(n_lags // 2, 8), 2, 1)
    return kernels


@lru_cache(maxsize=2 * _KEPT_FRACTIONS)
def _kept_kernels(number: int, n_lags: int, band: Band) -> ComplexArray:
    return band_kernels(np.array([number / _KEPT_FRACTIONS]), n_lags, band)[:, 0].T.copy()


def band_moments(
    correlations: ComplexArray, fractions: RealArray, band: Band
) -> tuple[ComplexArray, ComplexArray]:
    """∫ ν^j S dν, (n_cells, …, 3), from correlations of (n_cells, …, 2 n_lags + 1).

    Also the weight that each cell's lag 0 has in the first.
    """
    n_lags, numbers = correlations.shape[-1] // 2, np.rint(fractions * _KEPT_FRACTIONS).astype(int)
    moments = np.empty((*correlations.shape[:-1], 3), complex)
    nearest = np.empty(len(fractions), complex)
    for number in np.unique(numbers).tolist():
        own, kernels = numbers == number, _kept_kernels(number, n_lags, band)
        moments[own] = (correlations[own].reshape(-1, len(kernels)) @ kernels).reshape(
            -1, *moments.shape[1:]
        )
        nearest[own] = kernels[n_lags, 0]
    # The rest of the fraction, δ, multiplies S by e^(−2πiνδ).
    rest = -2j * np.pi * (fractions - numbers / _KEPT_FRACTIONS)
    first, second, third = moments.T
    turned = (
        first + rest * (second + rest / 2 * third),
        second + rest * third,
        third * np.exp(rest * band.middle),
    )
    return np.stack(turned).T, nearest * np.exp(rest * band.middle)


@dataclass(frozen=True)
class WindowLoss:
    """So many lags measure direct × ρ + mirrored × ρ* ⟨e^(−2iφ)⟩ of an even coherence.

    The second term is a real signal's mirror image, which leaks in at the band's edges.
    """

    n_lags: int
    direct: ComplexArray
    """At each of _FRACTIONS."""
    mirrored: ComplexArray

    @classmethod
    def of(cls, shape: RealArray, n_lags: int, band: Band) -> "WindowLoss":
        """`shape` is √(P_x P_y) at evenly spaced frequencies from edge to edge of the band."""
        size = max(8 << n_lags.bit_length(), 1024)
        # Each point of a finer or coarser grid takes its share of the running integral.
        running = np.append(0, np.cumsum(shape[1:] + shape[:-1]))
        edges = np.linspace(0, len(shape) - 1, int(size * band.width) + 1)
        shares = np.diff(np.interp(edges, np.arange(len(shape)), running)) / running[-1]
        lowest, lags = band.low + 0.5 / size, np.arange(-n_lags, n_lags + 1)
        frequencies = lowest + np.arange(len(shares)) / size
        correlations = fft.fft(
            shares * np.exp(2j * np.pi * np.outer(_FRACTIONS, frequencies)), size
        )
        correlations = correlations[:, lags] * np.exp(-2j * np.pi * lowest * lags) * band.width
        kernels = band_kernels(_FRACTIONS, n_lags, band)[0]
        mirrored = (kernels * correlations.conj()).sum(axis=1) * (not band.is_complex)
        return cls(n_lags, (kernels * correlations).sum(axis=1), mirrored)

    @property
    def worst(self) -> float:
        return float((np.abs(self.direct - 1) + np.abs(self.mirrored)).max())

    def undone(
        self, measured: ComplexArray, fractions: RealArray, mirror: ComplexArray
    ) -> ComplexArray:
        """ρ, from what each cell measured at its fraction and its ⟨e^(−2iφ)⟩."""
        direct = np.interp(fractions, _FRACTIONS, self.direct)
        mirrored = np.interp(fractions, _FRACTIONS, self.mirrored) * mirror
        determinant = np.abs(direct) ** 2 - np.abs(mirrored) ** 2
        solved = (direct.conj() * measured - mirrored * measured.conj()) / np.maximum(
            determinant, 0.25
        )
        return np.where(determinant > 0.25, solved, measured)


_WEAK = 0.316
"""The |ρ| at which the noise of uncorrelated signals counts as much as 100 cells' scatter. What
that formula misses goes as ρ⁴, so its weight goes as ρ⁻⁸."""
_LEAST_SHARE = 0.1
"""Of the uncorrelated noise. Quantization leaves about this much, however high ρ is."""
_MOST_POOLED = 64
"""The most cells that other rows count for, against a row's own."""
_SIGNIFICANT_SCATTER = 4.0
_NEARLY_LINEAR = 0.35
"""Below this |ρ|, undoing quantization changes the scatter by under 1% at 2 bits, and 5% at 1."""
_SUDDEN = 40
"""Times the median square: 4.3σ, if all the noise lies in one part of ρ."""
_FEWEST_FOR_MEDIAN = 32


@dataclass(frozen=True)
class BandAccumulation:
    """Sums over cells, weighted by their samples. The first axes are (n_keys, n_pairs).

    S is the cross spectrum, and ν is in turns per sample.
    """

    n: RealArray
    moments: ComplexArray
    """∫ ν^j S dν for j = 0, 1, 2. The first is ρ."""
    uncorrected: ComplexArray
    """ρ with quantization left in."""
    nearest: ComplexArray
    """What a correlation of 1 at the nearest lag adds to ρ."""
    times: RealArray
    """t and t², with t counted from the row's start."""
    timed_rho: ComplexArray
    scatter: RealArray
    """(4, 4): products of successive differences of Re and Im of the first two moments."""
    n_differences: RealArray
    noise: RealArray
    """∫ ν^j N dν, where N is n × the variance of one part of S for uncorrelated signals."""
    breadth: RealArray
    """As `moments`, were the coherence the same across the band."""
    by_signs: ComplexArray
    """ρ from the signs alone less ρ from the weights, both at the nearest lag: its sum, its
    weight, and the sum's variance."""
    history: ComplexArray
    """ρ in equal bins of the row's time. Only a search asks for any."""
    history_n: RealArray

    @property
    def rho(self) -> ComplexArray:
        return ratio(self.moments[..., 0], self.n)

    def _share_left(self, phase: RealArray | float) -> RealArray:
        """Of the uncorrelated signals' variance, in ρ's part along a phase."""
        power = np.minimum(np.abs(self.rho) ** 2, 1)
        aligned = np.minimum((self.rho * np.exp(-1j * phase)).real ** 2, 1)
        return np.maximum((1 - power) * (1 - aligned), _LEAST_SHARE)

    def expected_variances(self) -> RealArray:
        """Of Re and Im on a last axis, from the bandpasses alone: without the lines' own noise."""
        shares = np.stack([self._share_left(phase) for phase in (0, np.pi / 2)], axis=-1)
        return ratio(self.noise[..., 0], self.n**2)[..., None] * shares

    def variance(
        self, phase: RealArray | float, centre: RealArray | None = None, pooled: bool = False
    ) -> RealArray:
        """Of ρ's part along a phase; or with `centre`, of that part of ∫ (ν − centre) S dν.

        Weak signals have the noise of uncorrelated ones, which is known well. For strong ones the
        scatter between neighbouring cells decides. `pooled` lets each pair's rows share theirs.
        """
        ones = np.ones(self.n.shape)
        a, b = (ones, 0 * ones) if centre is None else (-centre * ones, ones)
        along = np.stack([w * part(phase) for w in (a, b) for part in (np.cos, np.sin)], axis=-1)
        scatter = np.einsum("...i,...ij,...j->...", along, self.scatter, along)
        power = np.minimum(np.abs(self.rho) ** 2, 1)
        by_bandpass = (np.stack([a * a, 2 * a * b, b * b], axis=-1) * self.noise).sum(-1)
        expected = ratio(by_bandpass, self.n) * self._share_left(phase)

        found, n_own = ratio(scatter, expected), self.n_differences
        found_in_all, n_all = (each.sum(axis=0) if pooled else each for each in (found, n_own))
        trust = 1 + 100 * _WEAK**8 / (power**4 + 1e-12)
        # Successive differences have a variance of 3 / their number. Noise that is plainly not as
        # expected is measured, however weak the signal.
        surprise = np.abs(np.log(ratio(found_in_all, n_all, 1.0) + 1e-9)) * np.sqrt(n_all / 3)
        trust = np.where((surprise > _SIGNIFICANT_SCATTER) & (n_all > _MOST_POOLED / 2), 1, trust)
        share = np.minimum(ratio(_MOST_POOLED, n_all - n_own), 1)
        n_others, found_in_others = (n_all - n_own) * share, (found_in_all - found) * share
        factor = (trust + found + found_in_others) / (trust + n_own + n_others)
        return ratio(expected * factor, self.n)


@dataclass(frozen=True)
class BandSetting:
    band: Band
    loss: WindowLoss | None
    n_lags: int
    """No more than the cells have."""
    noise: RealArray
    breadth: RealArray
    """This and `noise` are as in a `PairPreview`."""
    origins: IntArray
    """The start of each key's row."""
    sign_scales: tuple[WeightScale, WeightScale] | None
    """None where the signs are all there is."""
    history: tuple[int, int]
    """The number of bins, and the length of a row."""


def band_sums(fine: Correlations, part_of_cell: IntArray, setting: BandSetting) -> BandAccumulation:
    """Of one pair, so without that axis.

    Noise biases the inversion of a short cell, but only many cells show their scatter. So ρ comes
    from longer cells, of which each of `fine` is a part.
    """
    is_merged = part_of_cell.max() + 1 < len(part_of_cell)
    long = fine.merged(part_of_cell) if is_merged else fine
    moments, uncorrected, nearest, at_nearest = _moments(long, setting)
    n, keys = long.cells.n, long.keys

    def by_key(values: Array) -> Array:
        return sum_by(values * n.reshape(-1, *[1] * (values.ndim - 1)), keys, long.n_keys)

    fine_moments, fine_n = moments, fine.cells.n
    if is_merged:
        is_weak = np.abs(moments[:, 0]).max() < _NEARLY_LINEAR
        fine_moments = _moments(replace(fine, is_linear=is_weak), setting)[0]
    follows = fine.keys[1:] == fine.keys[:-1]
    changes = np.diff(fine_moments[:, :2], axis=0)
    changes = changes / np.sqrt(1 / fine_n[1:] + 1 / fine_n[:-1])[:, None]
    steps: RealArray = np.ascontiguousarray(changes[follows]).view(float)
    step_keys = fine.keys[1:][follows]
    is_noise = _is_noise(steps[:, 0] ** 2 + steps[:, 1] ** 2, step_keys)
    steps, step_keys = steps[is_noise], step_keys[is_noise]
    fine_time = fine.cells.time / fine_n - setting.origins[fine.keys]
    gain = long.gains.prod(axis=1)
    n_parts = 1 + setting.band.is_complex

    def by_fine_key(values: Array) -> Array:
        return sum_by(values, fine.keys, fine.n_keys)

    # The short cells' bias would pass for a slope in time, were their mean not replaced.
    fine_sums = fine_n * _recentred(fine, fine_moments, by_key(moments))
    n_bins, integration_length = setting.history
    in_bin = np.minimum(fine_time * n_bins // integration_length, n_bins - 1)[:, None] == np.arange(
        n_bins
    )
    return BandAccumulation(
        n=by_fine_key(fine_n),
        moments=by_key(moments),
        uncorrected=by_key(uncorrected),
        nearest=by_key(nearest),
        times=by_fine_key(fine_n[:, None] * np.stack([fine_time, fine_time**2], axis=1)),
        timed_rho=by_fine_key(fine_sums * fine_time),
        scatter=sum_by(steps[:, :, None] * steps[:, None], step_keys, long.n_keys),
        n_differences=np.bincount(step_keys, minlength=long.n_keys).astype(float),
        noise=by_key(setting.noise / (n_parts * gain[:, None] ** 2)),
        breadth=by_key(np.tile(setting.breadth, (len(n), 1))),
        by_signs=by_key(_by_signs(long, setting, nearest, at_nearest)),
        history=by_fine_key(fine_sums[:, None] * in_bin),
        history_n=by_fine_key(fine_n[:, None] * in_bin),
    )


def _is_noise(squares: RealArray, keys: IntArray) -> BoolArray:
    """Which squared steps between cells are no sudden change in ρ itself. `keys` are in order."""
    counts = np.bincount(keys)
    middles = (np.cumsum(counts) - (counts + 1) // 2)[keys]
    medians = squares[np.lexsort((squares, keys))][middles]
    return (squares <= _SUDDEN * medians) | (counts[keys] < _FEWEST_FOR_MEDIAN)


def _recentred(fine: Correlations, moments: ComplexArray, sums: ComplexArray) -> ComplexArray:
    """Each short cell's ρ, moved so that each key's add up to `sums`."""
    n, own = (sum_by(fine.cells.n * each, fine.keys, fine.n_keys) for each in (1, moments[:, 0]))
    return moments[:, 0] + ratio(sums[:, 0] - own, n)[fine.keys]


def _moments(
    pair: Correlations, setting: BandSetting
) -> tuple[ComplexArray, ComplexArray, ComplexArray, ComplexArray]:
    """Each cell's three moments, its uncorrected ρ, and the nearest lag's weight and value."""
    cells, n_lags = pair.cells, setting.n_lags
    lags = slice(cells.n_lags - n_lags, cells.n_lags + n_lags + 1)
    measured, true = (each[:, lags] for each in pair.of_band())
    fraction = cells.fraction
    moments, nearest = band_moments(np.stack([true, measured], axis=1), fraction, setting.band)
    moments, uncorrected = moments[:, 0], moments[:, 1, 0]
    # A drift d within a cell loses 1 − sinc(ν d) at each frequency.
    moments[:, 0] += (np.pi * cells.drift) ** 2 / 6 * moments[:, 2]
    mirror = pair.phases[:, 2].conj()
    if not pair.rotates:
        back = pair.phases[:, 1].conj()
        moments, uncorrected, nearest = moments * back[:, None], uncorrected * back, nearest * back
    if setting.loss:
        restored = setting.loss.undone(moments[:, 0], fraction, mirror)
        # What the window lost is taken to have lain at the signal's own frequencies.
        moments += np.outer(restored - moments[:, 0], setting.breadth / setting.breadth[0])
    return moments, uncorrected, nearest, true[:, n_lags]


def _by_signs(
    pair: Correlations, setting: BandSetting, nearest: ComplexArray, at_nearest: ComplexArray
) -> ComplexArray:
    """(n_cells, 3), for `BandSums.by_signs`.

    The weights' estimate is the more efficient, so the variance of the difference is the
    difference of the variances: π²/4 for signs, less 1 / gain², at small ρ, and less beyond.
    """
    cells, scales = pair.cells, setting.sign_scales
    if (
        scales is None
        or pair.filtered
        or (np.abs(cells.frequency) > FASTEST_FRINGE * cells.n).any()
    ):
        return np.zeros((len(cells.n), 3), complex)
    n_parts = 1 + setting.band.is_complex
    spreads = n_parts * (scales[0].spread * scales[1].spread)[pair.keys]
    by_signs = pair.analogue((cells.signs / (cells.n * spreads))[:, None], scales)[:, 0]
    # A real product that is turned keeps half of its amplitude.
    factor = 2 if pair.rotates and n_parts == 1 else 1
    variance = np.maximum(np.pi**2 / 4 - pair.gains.prod(axis=1) ** -2.0, 0.5)
    variance *= 1 - 0.7 * np.minimum(np.abs(factor * at_nearest) ** 2, 1)
    weight = np.abs(nearest) ** 2
    return np.stack(
        [factor * nearest * (by_signs - at_nearest), weight, factor**2 * weight * variance], 1
    )
