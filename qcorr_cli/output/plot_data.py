"""Hold what commands hand over to be drawn, so that they need not import matplotlib.

Times are in seconds, frequencies in Hz and phases in degrees. NaN is a value that is not known.
"""

from dataclasses import dataclass
from math import isfinite, nan

from qcorr_cli.array_helpers import ComplexArray, RealArray


@dataclass(frozen=True)
class FringePlane:
    """The search's signal-to-noise ratio against delay and fringe rate, round its highest peak."""

    delays: RealArray
    """The evenly spaced delays, of shape (n_delays,)."""
    rates: RealArray
    """The evenly spaced fringe rates, of shape (n_rates,)."""
    snr: RealArray
    """The signal-to-noise ratio, of shape (n_rates, n_delays)."""
    title: str = ""
    """The name of what was searched, as `channel 3`."""


@dataclass(frozen=True)
class SamplerHealth:
    """The state of the sampler of one input of a channel."""

    step: float = nan
    """The sampler's step in σ, which is NaN at one bit."""
    outer_share: float = nan
    """The share of samples in the outer half of the levels, from 0 to 1. It is NaN at one bit."""
    verdict: str = "ok"
    """The word `ok`, or a word or two on what is wrong, as `dead`."""


@dataclass(frozen=True)
class FringeChannel:
    """One pair of streams, measured along the fitted delay and rate."""

    label: str
    """A short name for the channel, as `CH03 RR` or `2:2`."""
    amp: float
    amp_err: float
    phase: float
    snr: float
    flags: str
    """The channel's flags, joined by | as they are in a row."""
    samplers: tuple[SamplerHealth, SamplerHealth]
    """The samplers of x and of y."""
    freqs: RealArray
    """The rising frequencies from the band's zero, of shape (n_points,).

    There are some tens of points, or none if the channel has no data.
    """
    cross: ComplexArray
    """The complex ρ at each of `freqs`, with the fitted delay and rate taken out."""
    power_x: RealArray
    """The power of x at each of `freqs`, with a mean of 1."""
    power_y: RealArray
    """The power of y at each of `freqs`, with a mean of 1."""
    sky_freq: float | None = None
    """The sky frequency of the band's zero, which is negative for a lower sideband."""

    @property
    def has_fringe(self) -> bool:
        """True if the channel was measured, and its peak is not one that noise could have made."""
        return isfinite(self.amp) and not {"no_fringe", "dead"} & set(self.flags.split("|"))


@dataclass(frozen=True)
class FringeFit:
    """The fitted values at the middle of the integration: joint, or of the strongest channel."""

    delay: float
    delay_err: float
    fringe_rate: float
    fringe_rate_err: float
    amp: float
    amp_err: float
    snr: float
    false_alarm: float
    residual_delay: float | None = None
    """The delay beyond the whole model, or None without geometry."""
    residual_rate: float | None = None
    """The delay rate beyond the whole model in s/s, or None if it is not known."""
    residual_rate_err: float = 0.0


@dataclass(frozen=True)
class FringePage:
    """All that the page of `fringe --plot` shows of one integration."""

    stations: tuple[str, str]
    """The names of x and y: station codes, or else file names."""
    source: str | None
    start: str
    """The start of the integration, as ISO text in UTC."""
    duration: float
    fit: FringeFit | None
    """The fit to the highest peak, even one of noise, or None if nothing could be searched."""
    is_detected: bool
    is_combined: bool
    """True if all the channels were searched together."""
    plane: FringePlane | None
    """The search plane, on the same axes as the fit: its residuals, if there is geometry."""
    channels: list[FringeChannel]
    segment_times: RealArray
    """The middles of some tens of segments of the integration, from `start`; shape (n_segments,).
    """
    segments: ComplexArray
    """The complex ρ in each segment, with the fit taken out, of the channels that were fitted."""
    closing: tuple[str, ...] = ()
    """The lines to print at the foot of the page, such as the clock statement."""


@dataclass(frozen=True)
class NoiseCurve:
    """One estimator's noise against ρ, from theory and from simulation."""

    label: str
    rho: RealArray
    n_variance: RealArray
    """The theoretical N × variance at each of `rho`, of shape (n_rho,)."""
    simulated_rho: RealArray
    simulated: RealArray
    """The simulated N × variance at each of `simulated_rho`, of shape (n_simulated,)."""
    simulated_error: RealArray
    """The standard error of each simulated value."""


@dataclass(frozen=True)
class NoiseFigure:
    """One of the paper's figures of the estimators' noise."""

    panels: dict[str, list[NoiseCurve]]
    """The curves of each panel, by its title."""


@dataclass(frozen=True)
class BaselineSnrs:
    """The fringes of one baseline of a network."""

    stations: tuple[int, int]
    """The places of x and y among the network's stations."""
    snrs: RealArray
    """Each channel's best SNR, or NaN where it has no fringe."""


@dataclass(frozen=True)
class NetworkPage:
    """The report on a fringe test of many stations, for the terminal and for its page."""

    stations: list[str]
    """The stations' names, with the reference first."""
    source: str | None
    start: str
    """The start of the data, as ISO text in UTC."""
    baselines: list[BaselineSnrs]
    notes: list[str]
    table: list[str]
    """The lines of the table of stations: a heading, and then one for each."""
    faulty: list[bool]
    """True for each station that has a fault or no fringe."""
    clock_block: list[str]
    """The lines of $CLOCK, or none if no clock was measured."""
