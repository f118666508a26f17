"""Estimates from arrays in memory, by the same statistics as for recordings."""

from dataclasses import replace
from typing import Any

import numpy as np

from qcorr_cli.arrays import Array
from qcorr_cli.counting.plan import PARTS
from qcorr_cli.errors import QcorrError
from qcorr_cli.measuring.estimates import Estimates
from qcorr_cli.measuring.judge import FEW_SAMPLES
from qcorr_cli.measuring.method import choose_method
from qcorr_cli.measuring.rows import measured_columns
from qcorr_cli.measuring.table_estimates import describe_fits
from qcorr_cli.output.columns import Batch
from qcorr_cli.request import Estimating
from qcorr_cli.stats import moments, theory
from qcorr_cli.stats.levels import FINE_LEVELS
from qcorr_cli.stats.pairs import Dependence, measure_dependence
from qcorr_cli.stats.quantizer import uniform_thresholds
from qcorr_cli.stats.solution import Solution
from qcorr_cli.stats.tables import TableFits, fit_tables

_MAX_LEVELS = 256
_PROBED = 1 << 20


def estimate_counts(counts: Any, options: Estimating) -> Batch:
    table = np.asarray(counts)
    if (
        table.ndim != 2
        or table.dtype.kind not in "iuf"
        or not 2 <= min(table.shape) <= max(table.shape) <= _MAX_LEVELS
    ):
        raise QcorrError("counts must be a table of numbers, with 2 to 256 levels on each side.")
    if not (np.isfinite(table) & (table >= 0)).all():
        raise QcorrError("counts must be finite and not negative.")
    fits = fit_tables(table[..., None], choose_method(options, table.shape))
    return _row(describe_fits(fits, (1, 1, 1), Dependence.none(1, 1)), is_lost=not table.any())


def estimate_series(x: Any, y: Any, options: Estimating) -> Batch:
    given = [np.ma.masked_invalid(_numbers(series)) for series in (x, y)]
    if given[0].shape != given[1].shape or np.iscomplexobj(given[0]) != np.iscomplexobj(given[1]):
        raise QcorrError("x and y must be equally long, and both real or both complex.")
    valid = ~(np.ma.getmaskarray(given[0]) | np.ma.getmaskarray(given[1]))
    if not valid.any():
        raise QcorrError("x and y have no valid sample in common.")
    sides = [series.data[valid] for series in given]
    sides = [np.stack([s.real, s.imag]) if np.iscomplexobj(s) else s[None] for s in sides]
    x_parts, y_parts = np.array(PARTS[: len(sides[0]) ** 2]).T

    levels = [_levels(side) for side in sides]
    is_fine = [own is None or own[1] > FINE_LEVELS for own in levels]
    if None in levels and all(is_fine):
        levels = [None, None]  # too many values for a table in one, and nearly as many in the other
    if options.bits and any(side is None for side in levels):
        if options.bits > 8:
            raise QcorrError("bits must be 8 or fewer.")
        levels = [_quantized(side, options) for side in sides]
        options = replace(options, bits=None, threshold=None, recorded_step=options.threshold)
    if levels[0] is not None and levels[1] is not None:
        (a, n_x), (b, n_y) = levels[0], levels[1]
        a, b = a[x_parts], b[y_parts]
        counts = np.stack(
            [np.bincount(cells, minlength=n_x * n_y) for cells in a * n_y + b], axis=-1
        )
        fits = fit_tables(
            counts.reshape(n_x, n_y, -1), choose_method(options, (n_x, n_y)), n_influences=len(a)
        )
        influence = fits.solution.influence[
            :, a[:, :_PROBED], b[:, :_PROBED], np.arange(len(a))[:, None]
        ]
    elif levels[0] is None and levels[1] is None:
        fits, influence = _unquantized(
            sides[0][x_parts].T * 1.0, sides[1][y_parts].T * 1.0, options
        )
    else:
        raise QcorrError(
            "one series is quantized and the other is not. Give bits to quantize both."
        )

    n = influence.shape[-1]
    dependence = measure_dependence(influence[:, None], np.ones((1, n), bool), np.zeros(1, int), n)
    return _row(describe_fits(fits, (1, 1, len(x_parts)), dependence), is_lost=not valid.all())


def _row(found: Estimates, is_lost: bool) -> Batch:
    columns = measured_columns(replace(found, n_missing=found.n_missing + is_lost))
    return {name: values.ravel() for name, values in columns.items()}


def _numbers(series: Any) -> Array:
    values = np.asanyarray(getattr(series, "value", series))  # ρ has no use for a unit
    if values.ndim != 1 or values.dtype.kind not in "biufc":
        raise QcorrError("x and y must be one-dimensional arrays of numbers.")
    return values.astype({"c": complex, "f": float}.get(values.dtype.kind, int))


def _levels(values: Array) -> tuple[Array, int] | None:
    """Each value's level and the number of levels; None if the values are not quantized."""
    distinct, rank = np.unique(values, return_inverse=True)
    repeats = values.size >= max(2 * len(distinct), FEW_SAMPLES)
    if len(distinct) > _MAX_LEVELS or not (repeats or values.dtype.kind == "i"):
        return None
    if len(distinct) <= 4:
        return rank.reshape(values.shape), 4 if len(distinct) > 2 else 2
    places = (distinct - distinct[0]) / np.diff(distinct).min()
    if places[-1] >= _MAX_LEVELS:
        return None
    if np.abs(places - np.rint(places)).max() > 0.05:
        raise QcorrError(
            "the values are quantized, but unevenly. Give their level numbers instead."
        )
    n_levels = 1 << round(places[-1]).bit_length()
    codes = np.rint(places).astype(int) + (n_levels - 1 - round(places[-1])) // 2
    return codes[rank].reshape(values.shape), n_levels


def _quantized(values: Array, options: Estimating) -> tuple[Array, int]:
    if options.sigma == "fit":
        values = (values - values.mean()) / (values.std() or 1)
    n_levels = 2 ** (options.bits or 1)
    return np.searchsorted(uniform_thresholds(n_levels, options.threshold), values), n_levels


def _unquantized(x: Array, y: Array, options: Estimating) -> tuple[TableFits, Array]:
    """§3 of the paper, for (n, n_tables) samples. Also each sample's influence."""
    n, n_tables = x.shape
    # `covariance` and `rq` are defined for unit variance, so they are never rescaled here.
    fitted = options.sigma == "fit" and options.estimator not in ("covariance", "rq")
    name = moments.statistic_of(options.estimator, fitted)
    dead = (np.ptp(x, axis=0) == 0) | (np.ptp(y, axis=0) == 0)
    if name == "pearson":
        x, y = ((s - s.mean(axis=0)) / np.where(dead, 1, s.std(axis=0)) for s in (x, y))
    sample = moments.Moments.of_samples(x, y)
    rho = sample.statistic(name)
    influence = moments.statistic_gradient(name, x, y, rho)
    off_unit = np.maximum(np.abs(sample.xx - 1), np.abs(sample.yy - 1))
    zeros = np.zeros(n_tables)
    solution = Solution(
        rho=rho,
        variance=influence.var(axis=0),
        bound=theory.unquantized_noise("mle", np.clip(rho, -1, 1), name == "pearson")[2],
        bias=zeros,
        boundary=(np.abs(rho) >= 1 - 1e-14) & (name != "covariance"),
        converged=np.ones(n_tables, bool),
        misfit=np.stack([zeros, zeros]),
        mismatch=np.stack([off_unit, off_unit * np.sqrt(n / 2)]),
        influence=zeros,
    )
    return TableFits(solution, zeros + n, dead, zeros * np.nan, zeros * np.nan, zeros), influence[
        :_PROBED
    ].T[None]
