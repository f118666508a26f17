"""Lay out a searched integration as the rows of `fringe`, in seconds and Hz."""

import numpy as np

from qcorr_cli.array_helpers import RealArray
from qcorr_cli.delay.delay_phase_polynomial import DelayPolynomial
from qcorr_cli.estimation.flagging import SURE_FALSE_ALARM, flags_as_text
from qcorr_cli.observation.integration_grid import IntegrationGrid
from qcorr_cli.output.columns import RowBatch
from qcorr_cli.search.fringe_search import SearchResult

_MEASURED_COLUMNS = (
    *("delay", "delay_err", "fringe_rate", "fringe_rate_err", "amp", "amp_err", "phase", "snr"),
    *("false_alarm", "residual_delay", "residual_rate", "residual_rate_err"),
    *("own_delay", "own_delay_err", "own_rate", "own_rate_err"),
)


def delays_and_rates(
    polynomials: list[DelayPolynomial], time: float, sample_rate: float
) -> RealArray:
    """Return each pair's delay in seconds and fringe rate in Hz, (2, n_pairs).

    `time` is a position. A difference in tuning is left out of the fringe rate.
    """
    delays = [polynomial.delay_at(time) / sample_rate for polynomial in polynomials]
    rates = [
        (polynomial.frequency_at(time) - polynomial.oscillator_offset) * sample_rate
        for polynomial in polynomials
    ]
    return np.array([delays, rates])


def fringe_rows(result: SearchResult, grid: IntegrationGrid) -> RowBatch:
    """Return a row for each pair.

    For the summary and the page, the rows also carry what is not printed: `residual_rate_err`, and
    each channel's own residuals, which differ from its row's under --combine.
    """
    integration, fringes, rate = result.integration, result.fringes, float(grid.sample_rate or 1)
    values = np.full((len(_MEASURED_COLUMNS), len(grid.pairs)), np.nan)
    is_own_known = np.zeros(len(grid.pairs), bool)
    if fringes is not None:
        own, is_own_known = result.own, fringes.false_alarm < SURE_FALSE_ALARM
        own_delay, own_frequency = (own.delay, own.frequency) if own else (0, 0)
        is_own_known = own.is_known if own else is_own_known
        fitted, given = (
            delays_and_rates(polynomials, integration.middle, rate)
            for polynomials in (result.polynomials, integration.polynomials)
        )
        sky = (
            np.array([polynomial.sky_freq or np.nan for polynomial in integration.polynomials])
            * rate
        )
        # The phase is that at the zero from which the row counts.
        turns = (grid.cuts.zeros if grid.cuts else 0) * (fitted[0] - given[0])
        values[:] = (
            fitted[0],
            fringes.delay_error / rate,
            fitted[1],
            fringes.frequency_error * rate,
            np.abs(fringes.rho),
            fringes.amplitude_error,
            np.angle(fringes.rho * np.exp(2j * np.pi * turns), deg=True),
            fringes.snr,
            fringes.false_alarm,
            fitted[0] - given[0],
            (fitted[1] - given[1]) / sky,
            fringes.frequency_error * rate / np.abs(sky),
            fitted[0] - given[0] + own_delay / rate,
            (own or fringes).delay_error / rate,
            (fitted[1] - given[1] + own_frequency * rate) / sky,
            (own or fringes).frequency_error * rate / np.abs(sky),
        )
        values[:, ~result.usable] = np.nan
    return {
        **grid.leading_columns(
            np.array([integration.positions.start]), np.array([len(integration.positions)])
        ),
        "n": grid.samples_in_band(result.estimates.n[0]),
        **dict(zip(_MEASURED_COLUMNS, values, strict=True)),
        "is_own_known": is_own_known,
        "flags": flags_as_text(result.estimates.n.shape, result.raised),
    }
