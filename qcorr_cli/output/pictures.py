"""What jobs hand over to be drawn; kept apart so that they need not import matplotlib."""

from dataclasses import dataclass

from qcorr_cli.arrays import Array


@dataclass(frozen=True)
class FringePlane:
    delays: Array
    rates: Array
    snr: Array
    """(n_rates, n_delays)."""
    title: str


@dataclass(frozen=True)
class NoiseCurve:
    label: str
    rho: Array
    n_variance: Array
    simulated_rho: Array
    simulated: Array
    simulated_error: Array


@dataclass(frozen=True)
class NoiseFigure:
    panels: dict[str, list[NoiseCurve]]
