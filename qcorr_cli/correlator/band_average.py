"""Average a pair's cross spectrum over the band, working directly from its lags.

This gives ρ along the delay model, its error, and the moments in frequency and time from which a
fringe fit takes delay and rate. S is the cross spectrum, and ν is frequency in turns per sample.
"""

from dataclasses import dataclass, replace

import numpy as np

from qcorr_cli.array_helpers import (
    Array,
    BoolArray,
    ComplexArray,
    IntArray,
    RealArray,
    ratio,
    sum_by,
)
from qcorr_cli.correlator.kernels.lag_products_reference import MAX_FRINGE_FREQUENCY
from qcorr_cli.correlator.lag_window import LagWindowLoss, band_moments
from qcorr_cli.correlator.quantization_correction import PairCorrelations
from qcorr_cli.correlator.subintegrations import SliceLayout
from qcorr_cli.sampled_band import Band

_WEAK_RHO = 0.316
"""The |ρ| at which the noise formula counts as much as the scatter of 100 sub-integrations.

The formula is that for uncorrelated signals. What it misses goes as ρ⁴, so its weight goes as ρ⁻⁸.
"""
_MIN_NOISE_SHARE = 0.1
"""The share of the uncorrelated noise that quantization leaves, however high ρ is."""
_MAX_POOLED_SUBINTS = 64
"""The most sub-integrations that other integrations count for when scatter is pooled."""
_NEARLY_LINEAR_RHO = 0.35
"""The |ρ| below which the quantization correction hardly changes the scatter.

The change is under 1% at 2 bits, and 5% at 1.
"""
_SUDDEN_STEP_RATIO = 40
"""The multiple of the median squared step beyond which a step is a real change in ρ.

It is 4.3σ, if all the noise lies in one part of ρ.
"""
_MIN_STEPS_FOR_MEDIAN = 32
"""The fewest steps in a bin for which their median is trusted."""


@dataclass(frozen=True)
class BandAccumulation:
    """Band-averaged sums over sub-integrations, each weighted by its `n` samples.

    The first axes of every array are (n_bins, n_pairs).
    """

    n: RealArray
    moments: ComplexArray
    """The moments ∫ ν^j S dν for j = 0, 1, 2 on a last axis. The first is ρ."""
    uncorrected: ComplexArray
    """The sum Σ n ρ without the quantization correction."""
    times: RealArray
    """The time t and its square on a last axis, in samples from the integration's start."""
    timed_rho: ComplexArray
    """The product of ρ and the time t, from which a residual fringe rate follows."""
    scatter: RealArray
    """The (4, 4) products of successive differences of Re and Im of the first two moments."""
    n_differences: RealArray
    """The number of successive differences in `scatter`."""
    noise: RealArray
    """The moments ∫ ν^j N dν, where N is n × the variance of one part of S if uncorrelated."""
    colour: RealArray
    """The factor by which the bandpasses raise that variance."""
    quantization_share: RealArray
    """The share of that variance which quantization adds."""
    breadth: RealArray
    """The moments of S that a coherence of 1 across the whole band would give."""
    by_signs: ComplexArray
    """The difference at the nearest lag between ρ from the signs alone and ρ from the weights.

    The last axis holds its sum, its weight, and the sum's variance.
    """
    in_whole_band: RealArray
    """The |ρ| of the whole band, if that is more than the part which is kept, and otherwise 0."""
    power_shares: RealArray
    """The shares of x's and y's power that any filters leave, or NaN for a converted stream."""
    linear_bias: RealArray
    """The most by which |ρ| may be out, if a converted stream allows only a linear correction."""
    history: ComplexArray
    """The sums Σ n ρ in equal time bins of the integration. Only a fringe search asks for any."""
    first_moment_history: ComplexArray
    """The sums Σ n ∫ ν S dν in those time bins, from which the delay can be followed."""
    history_n: RealArray
    """The number of samples in each time bin of `history`."""

    @property
    def rho(self) -> ComplexArray:
        """The complex correlation coefficient of each bin and pair."""
        return ratio(self.moments[..., 0], self.n)

    def _noise_share_left(self, phase: RealArray | float) -> RealArray:
        """Return the share of the uncorrelated variance that ρ's part along `phase` retains."""
        power = np.minimum(np.abs(self.rho) ** 2, 1)
        aligned = np.minimum((self.rho * np.exp(-1j * phase)).real ** 2, 1)
        # Quantization's own noise falls far more slowly with ρ than that of the signal.
        quantized = ratio(self.quantization_share, self.n)
        left = (1 - quantized) * (1 - power) * (1 - aligned) + quantized * np.sqrt(1 - aligned)
        return np.maximum(left, _MIN_NOISE_SHARE)

    def expected_variances(self) -> RealArray:
        """Return the variances of Re ρ and Im ρ, on a last axis, that the bandpasses predict.

        They leave out the noise of narrow lines.
        """
        shares = np.stack([self._noise_share_left(phase) for phase in (0, np.pi / 2)], axis=-1)
        return ratio(self.noise[..., 0], self.n**2)[..., None] * shares

    def variance(
        self, phase: RealArray | float, centre: RealArray | None = None, period: int = 0
    ) -> RealArray:
        """Return the variance of ρ's part along `phase`, which is in radians.

        With `centre`, return that of the same part of ∫ (ν − centre) S dν. Weak signals have the
        noise of uncorrelated ones, which is known well. For strong ones the scatter between
        neighbouring sub-integrations decides. With a `period`, bins that are so many apart share
        their scatter. They are one phase bin's, and so have a like ρ.
        """
        ones = np.ones(self.n.shape)
        a, b = (ones, 0 * ones) if centre is None else (-centre * ones, ones)
        along = np.stack([w * part(phase) for w in (a, b) for part in (np.cos, np.sin)], axis=-1)
        scatter = np.einsum("...i,...ij,...j->...", along, self.scatter, along)
        power = np.minimum(np.abs(self.rho) ** 2, 1)
        by_bandpass = (np.stack([a * a, 2 * a * b, b * b], axis=-1) * self.noise).sum(-1)
        expected = ratio(by_bandpass, self.n) * self._noise_share_left(phase)

        excess, n_own = ratio(scatter, expected), self.n_differences
        excess_in_all, n_all = excess, n_own
        if period:
            groups = np.arange(len(excess)) % period
            excess_in_all, n_all = (sum_by(own, groups, period)[groups] for own in (excess, n_own))
        trust = 1 + 100 * _WEAK_RHO**8 / (power**4 + 1e-12)
        share = np.minimum(ratio(_MAX_POOLED_SUBINTS, n_all - n_own), 1)
        n_others, excess_in_others = (n_all - n_own) * share, (excess_in_all - excess) * share
        factor = (trust + excess + excess_in_others) / (trust + n_own + n_others)
        return ratio(expected * factor, self.n)


@dataclass(frozen=True)
class BandSetting:
    """What is needed, beside a pair's correlations, to average them over the band."""

    band: Band
    loss: LagWindowLoss | None
    """The response of the lag window, or None to leave its loss uncorrected."""
    n_lags: int
    """The lags to use on either side, which are no more than the sub-integrations have."""
    noise: RealArray
    """The band's mean of ν^j P_x P_y for j = 0, 1, 2."""
    breadth: RealArray
    """The band's mean of ν^j √(P_x P_y) for j = 0, 1, 2."""
    integration_starts: IntArray
    """The position at which each bin's integration starts."""
    is_uncorrected: bool
    """True if the noise is to be that of ρ without the quantization correction."""
    share: float
    """The share of the band that the filters keep."""
    history: tuple[int, int]
    """The number of time bins in the history, and the integration's length in samples."""


def accumulate_band(
    short: PairCorrelations, layout: SliceLayout, setting: BandSetting
) -> BandAccumulation:
    """Return one pair's band-averaged sums, without an axis for pairs.

    ρ comes from the long sub-integrations into which the layout groups the `short` ones.
    """
    long_subint_of = layout.long_subint_of
    is_merged = long_subint_of.max() + 1 < len(long_subint_of)
    long = short.merged(long_subint_of) if is_merged else short
    moments, uncorrected, nearest, at_nearest = _moments(long, setting)
    n, bin_numbers = long.subints.n, long.bin_numbers

    def by_bin(values: Array) -> Array:
        return sum_by(values * n.reshape(-1, *[1] * (values.ndim - 1)), bin_numbers, long.n_bins)

    short_moments, short_uncorrected, short_n = moments, uncorrected, short.subints.n
    if is_merged:
        is_weak = short.is_linear or np.abs(moments[:, 0]).max() < _NEARLY_LINEAR_RHO
        short_moments, short_uncorrected, *_ = _moments(replace(short, is_linear=is_weak), setting)
    follows = short.bin_numbers[1:] == short.bin_numbers[:-1]
    follows &= layout.is_short[1:] & layout.is_short[:-1]
    changes = np.diff(
        (short_uncorrected if setting.is_uncorrected else short_moments)[:, :2], axis=0
    )
    changes = changes / np.sqrt(1 / short_n[1:] + 1 / short_n[:-1])[:, None]
    steps: RealArray = np.ascontiguousarray(changes[follows]).view(float)
    step_bins = short.bin_numbers[1:][follows]
    is_noise = _is_noise(steps[:, 0] ** 2 + steps[:, 1] ** 2, step_bins)
    steps, step_bins = steps[is_noise], step_bins[is_noise]
    short_time = short.subints.time / short_n - setting.integration_starts[short.bin_numbers]
    gain = long.gains.prod(axis=1) ** (not setting.is_uncorrected)
    n_parts = 1 + setting.band.is_complex

    def short_by_bin(values: Array) -> Array:
        return sum_by(values, short.bin_numbers, short.n_bins)

    # Unless their mean is replaced, the short sub-integrations' bias passes for a slope in time.
    short_sums = short_n * _recentred_rho(short, short_moments, by_bin(moments))
    n_history_bins, integration_length = setting.history
    in_history_bin = np.minimum(
        short_time * n_history_bins // integration_length, n_history_bins - 1
    )[:, None] == np.arange(n_history_bins)
    return BandAccumulation(
        n=short_by_bin(short_n),
        moments=by_bin(moments),
        uncorrected=by_bin(uncorrected[:, 0]),
        times=short_by_bin(short_n[:, None] * np.stack([short_time, short_time**2], axis=1)),
        timed_rho=short_by_bin(short_sums * short_time),
        scatter=sum_by(steps[:, :, None] * steps[:, None], step_bins, long.n_bins),
        n_differences=np.bincount(step_bins, minlength=long.n_bins).astype(float),
        noise=by_bin(setting.noise / (n_parts * gain[:, None] ** 2)),
        colour=short_by_bin(short_n) * setting.noise[0],
        quantization_share=by_bin(
            (1 - long.gains.prod(axis=1) ** 2) / max(setting.noise[0] * setting.share, 1)
        ),
        breadth=by_bin(np.tile(setting.breadth, (len(n), 1))),
        by_signs=by_bin(_by_signs(long, setting, nearest, at_nearest)),
        in_whole_band=np.zeros(long.n_bins),
        power_shares=by_bin(long.power_shares),
        linear_bias=np.zeros(long.n_bins),
        history=short_by_bin(short_sums[:, None] * in_history_bin),
        first_moment_history=short_by_bin(
            short_n[:, None] * short_moments[:, 1:2] * in_history_bin
        ),
        history_n=short_by_bin(short_n[:, None] * in_history_bin),
    )


def _is_noise(squares: RealArray, bin_numbers: IntArray) -> BoolArray:
    """Return which squared steps between sub-integrations are noise, not a sudden change in ρ.

    `bin_numbers` must be in rising order.
    """
    counts = np.bincount(bin_numbers)
    middles = (np.cumsum(counts) - (counts + 1) // 2)[bin_numbers]
    medians = squares[np.lexsort((squares, bin_numbers))][middles]
    return (squares <= _SUDDEN_STEP_RATIO * medians) | (counts[bin_numbers] < _MIN_STEPS_FOR_MEDIAN)


def _recentred_rho(
    short: PairCorrelations, moments: ComplexArray, sums: ComplexArray
) -> ComplexArray:
    """Return each short sub-integration's ρ, offset so that those of a bin add up to `sums`."""
    n, short_sums = (
        sum_by(short.subints.n * values, short.bin_numbers, short.n_bins)
        for values in (1, moments[:, 0])
    )
    return moments[:, 0] + ratio(sums[:, 0] - short_sums, n)[short.bin_numbers]


def _moments(
    pair: PairCorrelations, setting: BandSetting
) -> tuple[ComplexArray, ComplexArray, ComplexArray, ComplexArray]:
    """Return each sub-integration's band averages.

    They are its three moments, the same uncorrected, and the weight and the value of its nearest
    lag.
    """
    subints, n_lags = pair.subints, setting.n_lags
    lags = slice(subints.n_lags - n_lags, subints.n_lags + n_lags + 1)
    measured, true = (values[:, lags] for values in pair.measured_and_true())
    fraction = subints.fraction
    moments, nearest = band_moments(np.stack([true, measured], axis=1), fraction, setting.band)
    moments, uncorrected = moments[:, 0], moments[:, 1]
    # A drift d within a sub-integration loses 1 − sinc(ν d) at each frequency.
    moments[:, 0] += (np.pi * subints.drift) ** 2 / 6 * moments[:, 2]
    mirror = pair.phases[:, 2].conj()
    if not pair.rotates:
        back = pair.phases[:, 1].conj()
        moments, uncorrected, nearest = (
            moments * back[:, None],
            uncorrected * back[:, None],
            nearest * back,
        )
    if setting.loss:
        restored = setting.loss.restore(moments[:, 0], fraction, mirror)
        # What the lag window lost is taken to have lain at the signal's own frequencies.
        moments += np.outer(restored - moments[:, 0], setting.breadth / setting.breadth[0])
    return moments, uncorrected, nearest, true[:, n_lags]


def _by_signs(
    pair: PairCorrelations, setting: BandSetting, nearest: ComplexArray, at_nearest: ComplexArray
) -> ComplexArray:
    """Return each sub-integration's terms of `BandAccumulation.by_signs`, (n_subints, 3).

    The weights' estimate is the more efficient, so the variance of the difference is the difference
    of the variances: π²/4 for signs, less 1 / gain², at small ρ, and less beyond.
    """
    subints, scales = pair.subints, pair.sign_scales
    if (
        scales is None
        or pair.filtered
        or (np.abs(subints.frequency) > MAX_FRINGE_FREQUENCY * subints.n).any()
    ):
        return np.zeros((len(subints.n), 3), complex)
    n_parts = 1 + setting.band.is_complex
    spreads = n_parts * (scales[0].spread * scales[1].spread)[pair.bin_numbers]
    by_signs = pair.analogue((subints.signs / (subints.n * spreads))[:, None], scales)[:, 0]
    # A real product that is fringe-rotated keeps half of its amplitude.
    factor = 2 if pair.rotates and n_parts == 1 else 1
    variance = np.maximum(np.pi**2 / 4 - pair.gains.prod(axis=1) ** -2.0, 0.5)
    variance *= 1 - 0.7 * np.minimum(np.abs(factor * at_nearest) ** 2, 1)
    weight = np.abs(nearest) ** 2
    return np.stack(
        [factor * nearest * (by_signs - at_nearest), weight, factor**2 * weight * variance], 1
    )
