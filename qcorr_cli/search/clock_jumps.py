"""Find a jump of the clock within one integration.

After a large jump the fringe fades, and after a small one its phase slopes across the band. Either
way, that stretch and the one beside it are searched, and must have peaks at different delays.
Delays are in samples.
"""

from dataclasses import dataclass

import numpy as np

from qcorr_cli.array_helpers import BoolArray, ratio
from qcorr_cli.correlator.band_average import BandAccumulation
from qcorr_cli.search.fringe_fit import FittedFringes, band_widths
from qcorr_cli.search.peak_finding import SURE_POWER, Peak
from qcorr_cli.search.search_window import MIN_INTEGRATION_SAMPLES
from qcorr_cli.search.tile_search import PeakSearch, SearchIntegration

_FADE_SIGMAS, _FADED_SHARE = 4.5, 0.6
"""The significance of a fade that is followed up, and the most of the amplitude that it leaves."""
_STEP_SIGMAS = 5
"""The significance of a change in the phase slope that is followed up."""
_MIN_STEP_TURNS = 0.1
"""The least jump that counts, in turns of phase across the band. It is 0.2 of a real sample."""


@dataclass(frozen=True)
class ClockJump:
    """A step in the delay within one integration."""

    position: int
    size: float
    pairs: list[int]
    """The pairs that show it."""


def find_jump(
    band: BandAccumulation,
    fringes: FittedFringes,
    detected: BoolArray,
    integration: SearchIntegration,
    search: PeakSearch,
) -> ClockJump | None:
    """Return the jump in the delay of the `detected` fringes, if they show one."""
    if not detected.any():
        return None
    # Without a sky frequency a delay that drifts is not followed, and would pass for a small step.
    is_followed = detected & np.array([bool(own.sky_freq) for own in integration.polynomials])
    suspects = _small_step(band, fringes, is_followed), _deepest_fade(band, detected)
    jumps = (_jump_at(own, band, detected, integration, search) for own in suspects if own)
    # A wrong edge blends the two sides, and so makes the jump look smaller.
    return max(filter(None, jumps), key=lambda jump: abs(jump.size), default=None)


def _jump_at(
    suspect: tuple[int, int],
    band: BandAccumulation,
    detected: BoolArray,
    integration: SearchIntegration,
    search: PeakSearch,
) -> ClockJump | None:
    """Return the jump at an edge of the `suspect` time bins, if the peaks on its sides differ."""
    whole, n_bins = integration.positions, band.history.shape[1]
    start, stop = (whole.start + edge * len(whole) // n_bins for edge in suspect)
    before, within, after = range(whole.start, start), range(start, stop), range(stop, whole.stop)
    if min(len(within), len(beside := max(before, after, key=len))) < MIN_INTEGRATION_SAMPLES:
        return None
    affected = np.flatnonzero(detected).tolist()
    pairs = list(range(len(detected))) if integration.is_combined else affected
    least = SURE_POWER + 4 * np.sqrt(len(pairs) - 1) * integration.is_combined

    def sure_peaks(positions: range, chosen: list[int]) -> dict[int, Peak]:
        found = search(integration.within(positions), chosen)
        return {pair: peak for pair, peak in found.items() if peak.power > least}

    inside, widths, steps = sure_peaks(within, pairs), band_widths(band), []
    for pair, peak in sure_peaks(beside, list(inside)).items():
        turns = (inside[pair].delay - peak.delay) * widths[pair]
        # This is the error of a flat band's slope, for peaks of these heights.
        error = np.sqrt(1.5 / peak.power + 1.5 / inside[pair].power) / np.pi
        if abs(turns) > max(_MIN_STEP_TURNS, _FADE_SIGMAS * error):
            steps.append(turns / widths[pair])
    if not steps:
        return None
    # All the fringes have met the jump that some of them show.
    step = float(np.median(steps))
    return ClockJump(start, step, affected) if before else ClockJump(stop, -step, affected)


def _small_step(
    band: BandAccumulation, fringes: FittedFringes, chosen: BoolArray
) -> tuple[int, int] | None:
    """Return the time bins that follow a step in delay too small to make the fringes fade.

    The phase slope across the band is compared before and after each time bin's edge.
    """
    widths, rho = band_widths(band)[chosen, None], np.abs(band.rho[chosen, None])
    sums = band.history[chosen], band.first_moment_history[chosen], band.history_n[chosen]
    early = [own.cumsum(axis=1)[:, :-1] for own in sums]
    late = [own.sum(axis=1, keepdims=True) - part for own, part in zip(sums, early, strict=True)]
    turns, variance = np.zeros((2, *early[0].shape))
    for sign, (zeroth, first, n) in (-1, early), (1, late):
        power = np.abs(zeroth) ** 2
        turns = turns + sign * ratio((first * zeroth.conj()).imag, power * np.pi * widths / 6)
        variance = variance + ratio(n * band.n[chosen, None] * rho**2, power, np.inf)
    # The variances are relative to that of a pair's delay over the whole integration.
    weights = ratio(1, variance * (fringes.own[2, chosen, None] * widths) ** 2)
    step = np.abs(ratio((turns * weights).sum(axis=0), weights.sum(axis=0)))
    sigmas = step * np.sqrt(weights.sum(axis=0))
    edge = int(sigmas.argmax())
    is_clear = sigmas[edge] > _STEP_SIGMAS and step[edge] > _MIN_STEP_TURNS
    return (edge + 1, len(step) + 1) if is_clear else None


def _deepest_fade(band: BandAccumulation, detected: BoolArray) -> tuple[int, int] | None:
    """Return the time bins between which the fringes, or any one, are clearly much fainter."""
    noise = ratio(band.noise[:, :1], band.n[:, None])
    along = (band.history * np.exp(-1j * np.angle(band.rho))[:, None]).real
    sums, n = (ratio(own, noise)[detected] for own in (along, band.history_n))
    sums, n = (
        np.pad(np.vstack([own, own.sum(axis=0)]).cumsum(1), ((0, 0), (1, 0))) for own in (sums, n)
    )
    starts, stops = np.triu_indices(sums.shape[1], 1)
    inside, n_inside = sums[:, stops] - sums[:, starts], n[:, stops] - n[:, starts]
    n_outside = np.maximum(n[:, -1:] - n_inside, 0)
    faded, others = ratio(inside, n_inside), ratio(sums[:, -1:] - inside, n_outside)
    depth = (others - faded) * np.sqrt(ratio(n_inside * n_outside, n[:, -1:]))
    depth = np.where(faded < _FADED_SHARE * others, depth, 0).max(axis=0)
    deepest = int(depth.argmax())
    return (int(starts[deepest]), int(stops[deepest])) if depth[deepest] > _FADE_SIGMAS else None
