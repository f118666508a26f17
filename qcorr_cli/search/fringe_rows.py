"""Lay out a searched integration as the rows of `fringe`, in seconds and Hz."""

import numpy as np

from qcorr_cli.array_helpers import RealArray
from qcorr_cli.delay.delay_phase_polynomial import DelayPolynomial
from qcorr_cli.estimation.flagging import flags_as_text
from qcorr_cli.observation.integration_grid import IntegrationGrid
from qcorr_cli.output.columns import RowBatch
from qcorr_cli.search.fringe_search import SearchResult

_MEASURED_COLUMNS = (
    *("delay", "delay_err", "fringe_rate", "fringe_rate_err", "amp", "amp_err", "phase", "snr"),
    *("false_alarm", "residual_delay", "residual_rate", "residual_rate_err"),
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

    The rows also carry `residual_rate_err`, which is not printed, for the summary and the page.
    """
    integration, fringes, rate = result.integration, result.fringes, float(grid.sample_rate or 1)
    values = np.full((len(_MEASURED_COLUMNS), len(grid.pairs)), np.nan)
    if fringes is not None:
        fitted, given = (
            delays_and_rates(polynomials, integration.middle, rate)
            for polynomials in (result.polynomials, integration.polynomials)
        )
        sky = (
            np.array([polynomial.sky_freq or np.nan for polynomial in integration.polynomials])
            * rate
        )
        values[:] = (
            fitted[0],
            fringes.delay_error / rate,
            fitted[1],
            fringes.frequency_error * rate,
            np.abs(fringes.rho),
            fringes.amplitude_error,
            np.angle(fringes.rho, deg=True),
            fringes.snr,
            fringes.false_alarm,
            fitted[0] - given[0],
            (fitted[1] - given[1]) / sky,
            fringes.frequency_error * rate / np.abs(sky),
        )
        values[:, ~result.usable] = np.nan
    return {
        **grid.leading_columns(
            np.array([integration.positions.start]), np.array([len(integration.positions)])
        ),
        "n": result.estimates.n[0].astype(np.int64),
        **dict(zip(_MEASURED_COLUMNS, values, strict=True)),
        "flags": flags_as_text(result.estimates.n.shape, result.raised),
    }
