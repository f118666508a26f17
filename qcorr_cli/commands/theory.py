"""Carry out `qcorr theory noise`, `quantizer` and `table`, which give the paper's results as rows.

The paper is Johnson, Chou & Gwinn (arXiv:1210.7271), and `stats.theoretical_noise` does the sums.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qcorr_cli import __version__
from qcorr_cli.array_helpers import RealArray
from qcorr_cli.errors import UsageError
from qcorr_cli.job_request import TheoryRequest
from qcorr_cli.output.columns import Column, Result, RowBatch
from qcorr_cli.stats import theoretical_noise
from qcorr_cli.stats.ideal_quantizer import OPTIMAL_STEP, centroids, efficiency, uniform_thresholds

MAX_TABLE_VALUES = 2 * 10**7
"""The most counts in a tabulated MLE. It is a choice: 160 MB as 64-bit numbers."""
_MAX_CLASSES = 900
"""The most symmetry classes in a tabulated MLE. Each is a column, and a FITS table holds 999."""
_DEFAULT_RHOS = (0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)

_RHO = Column("rho", "float", "true correlation")
_BITS = Column("bits", "int", "bits per sample; 0 if unquantized")
_SIGMA = Column("sigma", "text", "whether the levels are fitted or known", width=5)
_STEP = Column("threshold", "float", "step between thresholds, in sigma")
_BIAS = Column("bias", "float", "mean estimate less rho")
_VARIANCE = Column("n_variance", "float", "N times the variance")
_BOUND = Column("n_crb", "float", "N times the Cramer-Rao variance")


def noise(request: TheoryRequest) -> Result:
    """Return each estimator's bias and N × variance, beside the Cramér–Rao bound (§3 to §5)."""
    rho = np.array(request.rhos or _DEFAULT_RHOS)
    bits, thresholds, step = _quantizer_of(request)
    if request.unquantized:
        bits, step = 0, np.nan
    batches = []
    for mode in request.sigmas:
        for name in request.estimators:
            if request.unquantized:
                bias, variance, bound = theoretical_noise.unquantized_noise(
                    name, rho, mode == "fit"
                )
            else:
                bias, variance, bound = theoretical_noise.quantized_noise(
                    name, rho, thresholds, mode == "fit"
                )
            batches.append(
                _rows(
                    rho=rho,
                    estimator=name,
                    bits=bits,
                    threshold=step,
                    sigma=mode,
                    bias=bias,
                    n_variance=variance,
                    n_crb=bound,
                )
            )
    name_column = Column("estimator", "text", "name of the estimator", width=10)
    return _result(
        "noise", [_RHO, name_column, _BITS, _STEP, _SIGMA, _BIAS, _VARIANCE, _BOUND], batches
    )


def quantizer(request: TheoryRequest) -> Result:
    """Return the best quantizers, with a row for each level above zero; those below mirror them.

    The thresholds are uniform, and at ρ = 0 a second design spaces them freely (§6).
    """
    batches = []
    for bits in [request.bits] if request.bits else [1, 2, 3, 4]:
        n_levels, fitted = 2**bits, request.sigmas == ("fit",)
        for rho in request.rhos or (0.0,):
            step = (
                theoretical_noise.best_uniform_step(n_levels, rho, fitted) if bits > 1 else np.nan
            )
            designs = [("uniform", step, uniform_thresholds(n_levels, step if bits > 1 else None))]
            if rho == 0:
                designs.append(("free", np.nan, theoretical_noise.best_free_thresholds(n_levels)))
            for spacing, design_step, thresholds in designs:
                weights = centroids(thresholds)[n_levels // 2 :]
                bound = theoretical_noise.quantized_noise(
                    "mle", np.array([rho]), thresholds, fitted
                )[2][0]
                unquantized_bound = theoretical_noise.unquantized_noise(
                    "mle", np.array(rho), fitted
                )[2]
                batches.append(
                    _rows(
                        bits=bits,
                        rho=rho,
                        spacing=spacing,
                        step=design_step,
                        efficiency=np.sqrt(unquantized_bound / bound)
                        if rho
                        else efficiency(thresholds),
                        level=np.arange(n_levels // 2),
                        threshold=thresholds[n_levels // 2 - 1 :],
                        weight=weights / weights[0],
                    )
                )
    columns = [
        _BITS,
        _RHO,
        Column("spacing", "text", "uniform or free thresholds", width=7),
        Column("step", "float", "best uniform step, in sigma"),
        Column("efficiency", "float", "signal-to-noise ratio over the unquantized"),
        Column("level", "int", "level, counted up from zero"),
        Column("threshold", "float", "lower edge of the level, in sigma"),
        Column("weight", "float", "centroid, relative to the first"),
    ]
    return _result("quantizer", columns, batches)


def table(request: TheoryRequest, n_samples: int) -> Result:
    """Return the MLE of every partition of `n_samples` samples among the cells (§4.3).

    With --rho, return instead the bias and noise of an average of those estimates.
    """
    bits, thresholds, _ = _quantizer_of(request)
    n_levels = 2**bits
    n_entries, n_classes = (
        theoretical_noise.n_partitions(n_samples, n_levels),
        n_levels // 2 * (n_levels // 2 + 1),
    )
    if n_entries * n_classes > MAX_TABLE_VALUES or n_classes > _MAX_CLASSES:
        digits = int(n_entries.bit_length() * np.log10(2))
        raise UsageError(
            f"that table has {f'{n_entries:,}' if digits < 18 else f'about 1e{digits}'} entries of "
            f"{n_classes} counts, and the limit is {MAX_TABLE_VALUES:,} counts in "
            f"{_MAX_CLASSES} columns. Give fewer --samples or --bits."
        )
    counts = theoretical_noise.partitions(n_samples, n_classes)
    estimates = theoretical_noise.tabulated_mle(counts, thresholds)
    if request.rhos is not None:
        rho = np.array(request.rhos)
        bias, variance = theoretical_noise.tabulated_noise(counts, estimates, thresholds, rho)
        bound = theoretical_noise.quantized_noise("mle", rho, thresholds, sigma_fitted=False)[2]
        batch = _rows(
            rho=rho,
            samples=n_samples,
            entries=n_entries,
            bias=bias,
            n_variance=variance,
            n_crb=bound,
        )
        sizes = [
            Column("samples", "int", "samples per partition"),
            Column("entries", "int", "size of the table"),
        ]
        return _result("table", [_RHO, *sizes, _BIAS, _VARIANCE, _BOUND], [batch])
    names = ["n_{}_{}".format(*cells[0]) for cells in theoretical_noise.symmetry_classes(n_levels)]
    columns = [Column(name, "int", "samples in this cell and its mirror images") for name in names]
    batch = dict(zip(names, counts.T, strict=True)) | {"rho": estimates}
    return _result("table", [*columns, Column("rho", "float", "MLE with sigma known")], [batch])


def _result(kind: str, columns: list[Column], batches: Sequence[RowBatch]) -> Result:
    """Return the rows as one batch, so that a terminal's table can fit its columns to them all."""
    all_rows = {c.name: np.concatenate([batch[c.name] for batch in batches]) for c in columns}
    return Result(kind, columns, iter([all_rows]), {"creator": f"qcorr {__version__}"})


def _rows(**columns: Any) -> RowBatch:
    """Return a batch of rows from its columns, repeating each single value down its column."""
    values = np.broadcast_arrays(*(np.atleast_1d(column) for column in columns.values()))
    return dict(zip(columns, values, strict=True))


def _quantizer_of(request: TheoryRequest) -> tuple[int, RealArray, float]:
    """Return the requested quantizer's bits, its thresholds in σ, and their step or else NaN."""
    if request.thresholds is not None:
        return len(request.thresholds).bit_length(), np.array(request.thresholds), np.nan
    bits = request.bits or 2
    step = request.threshold or OPTIMAL_STEP[bits]
    return bits, uniform_thresholds(2**bits, step), step if bits > 1 else np.nan
