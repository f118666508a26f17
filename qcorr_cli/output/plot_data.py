"""What commands hand over to be drawn; kept apart so that they need not import matplotlib.

Times are in seconds, frequencies in Hz and phases in degrees. NaN is a value that is not known.
"""

from dataclasses import dataclass
from math import isfinite, nan

from qcorr_cli.arrays import ComplexArray, RealArray


@dataclass(frozen=True)
class FringePlane:
    """The search's signal-to-noise ratio round its highest peak."""

    delays: RealArray
    """(n_delays,), evenly spaced."""
    rates: RealArray
    """(n_rates,) fringe rates, evenly spaced."""
    snr: RealArray
    """(n_rates, n_delays)."""
    title: str = ""
    """Whose plane it is, as `channel 3`."""


@dataclass(frozen=True)
class SamplerHealth:
    """One input of a channel."""

    step: float = nan
    """In σ; NaN at one bit."""
    outer_share: float = nan
    """Of samples in the outer half of the levels, from 0 to 1; NaN at one bit."""
    verdict: str = "ok"
    """`ok`, or a word or two on what is wrong, as `dead`."""


@dataclass(frozen=True)
class FringeChannel:
    """One pair of streams, measured along the fitted delay and rate."""

    label: str
    """Short, as `CH03 RR` or `2:2`."""
    amp: float
    amp_err: float
    phase: float
    snr: float
    flags: str
    """As in a row: words joined by |."""
    samplers: tuple[SamplerHealth, SamplerHealth]
    """Of x and of y."""
    freqs: RealArray
    """(n_points,), rising, from the band's zero. Some tens of points; none without data."""
    cross: ComplexArray
    """(n_points,) ρ at each frequency, with the fitted delay and rate taken out."""
    power_x: RealArray
    """(n_points,), with a mean of 1."""
    power_y: RealArray
    sky_freq: float | None = None
    """Of the band's zero; negative for a lower sideband."""

    @property
    def has_fringe(self) -> bool:
        """Whether it was measured, and is no peak that noise could have made."""
        return isfinite(self.amp) and not {"no_fringe", "dead"} & set(self.flags.split("|"))


@dataclass(frozen=True)
class FringeFit:
    """The fitted values at the middle of the row: joint, or else of the strongest channel."""

    delay: float
    delay_err: float
    fringe_rate: float
    fringe_rate_err: float
    amp: float
    amp_err: float
    snr: float
    false_alarm: float
    residual_delay: float | None = None
    """Beyond the whole model; only with geometry."""
    residual_rate: float | None = None
    """In s/s."""
    residual_rate_err: float = 0.0


@dataclass(frozen=True)
class FringePage:
    """One row of a fringe search, as a station would send it to the correlator."""

    stations: tuple[str, str]
    """The names of x and y: station codes, or else file names."""
    source: str | None
    start: str
    """Of the row, as ISO text in UTC."""
    duration: float
    fit: FringeFit | None
    """Of the highest peak, even if noise could have made it. None if nothing could be searched."""
    is_detected: bool
    is_combined: bool
    plane: FringePlane | None
    """With geometry its axes are residuals; otherwise they are as `fit.delay` and its rate."""
    channels: list[FringeChannel]
    segment_times: RealArray
    """(n_segments,) middles, from `start`. Some tens."""
    segments: ComplexArray
    """(n_segments,) ρ with the fit taken out: of the channel or channels that `fit` describes."""
    closing: tuple[str, ...] = ()
    """Lines to print at the foot, such as the clock statement."""


@dataclass(frozen=True)
class NoiseCurve:
    label: str
    rho: RealArray
    n_variance: RealArray
    simulated_rho: RealArray
    simulated: RealArray
    simulated_error: RealArray


@dataclass(frozen=True)
class NoiseFigure:
    panels: dict[str, list[NoiseCurve]]
