"""A searched row as the columns of `fringe`, in seconds and Hz."""

import numpy as np

from qcorr_cli.arrays import RealArray
from qcorr_cli.delay.track import Track
from qcorr_cli.measuring import flags
from qcorr_cli.observation.grid import Grid
from qcorr_cli.output.columns import Batch
from qcorr_cli.search.searcher import SearchedRow

_MEASURED = (
    *("delay", "delay_err", "fringe_rate", "fringe_rate_err", "amp", "amp_err", "phase", "snr"),
    *("false_alarm", "residual_delay", "residual_rate", "residual_rate_err"),
)


def delays_and_rates(tracks: list[Track], time: float, sample_rate: float) -> RealArray:
    """(2, n_pairs): each one's delay and fringe rate. A difference in tuning is no fringe."""
    delays = [track.delay_at(time) / sample_rate for track in tracks]
    rates = [(track.frequency_at(time) - track.oscillator_offset) * sample_rate for track in tracks]
    return np.array([delays, rates])


def fringe_rows(searched: SearchedRow, grid: Grid) -> Batch:
    """Also `residual_rate_err`, which is no column."""
    row, fringes, rate = searched.row, searched.fringes, float(grid.sample_rate or 1)
    values = np.full((len(_MEASURED), len(grid.pairs)), np.nan)
    if fringes is not None:
        found, given = (
            delays_and_rates(each, row.middle, rate) for each in (searched.tracks, row.tracks)
        )
        sky = np.array([track.sky_freq or np.nan for track in row.tracks]) * rate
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
        "flags": flags.as_text(searched.estimates.n.shape, searched.raised),
    }
