"""A searched row as the columns of `fringe`, in seconds and Hz."""

import numpy as np

from qcorr_cli.arrays import RealArray
from qcorr_cli.delay.polynomials import DelayPolynomial
from qcorr_cli.estimation.flagging import flags_as_text
from qcorr_cli.observation.integrations import IntegrationGrid
from qcorr_cli.output.columns import RowBatch
from qcorr_cli.search.fringe_search import SearchResult

_MEASURED = (
    *("delay", "delay_err", "fringe_rate", "fringe_rate_err", "amp", "amp_err", "phase", "snr"),
    *("false_alarm", "residual_delay", "residual_rate", "residual_rate_err"),
)


def delays_and_rates(
    polynomials: list[DelayPolynomial], time: float, sample_rate: float
) -> RealArray:
    """(2, n_pairs): each one's delay and fringe rate. A difference in tuning is no fringe."""
    delays = [polynomial.delay_at(time) / sample_rate for polynomial in polynomials]
    rates = [
        (polynomial.frequency_at(time) - polynomial.oscillator_offset) * sample_rate
        for polynomial in polynomials
    ]
    return np.array([delays, rates])


def fringe_rows(searched: SearchResult, grid: IntegrationGrid) -> RowBatch:
    """Also `residual_rate_err`, which is no column."""
    row, fringes, rate = searched.row, searched.fringes, float(grid.sample_rate or 1)
    values = np.full((len(_MEASURED), len(grid.pairs)), np.nan)
    if fringes is not None:
        found, given = (
            delays_and_rates(each, row.middle, rate)
            for each in (searched.polynomials, row.polynomials)
        )
        sky = np.array([polynomial.sky_freq or np.nan for polynomial in row.polynomials]) * rate
        values[:] = (
            found[0],
            fringes.delay_error / rate,
            found[1],
            fringes.frequency_error * rate,
            np.abs(fringes.rho),
            fringes.amplitude_error,
            np.angle(fringes.rho, deg=True),
            fringes.snr,
            fringes.false_alarm,
            found[0] - given[0],
            (found[1] - given[1]) / sky,
            fringes.frequency_error * rate / np.abs(sky),
        )
        values[:, ~searched.usable] = np.nan
    return {
        **grid.leading_columns(np.array([row.positions.start]), np.array([len(row.positions)])),
        "n": searched.estimates.n[0].astype(np.int64),
        **dict(zip(_MEASURED, values, strict=True)),
        "flags": flags_as_text(searched.estimates.n.shape, searched.raised),
    }
