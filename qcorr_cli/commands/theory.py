"""`qcorr theory`: the paper's results as rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qcorr_cli import __version__
from qcorr_cli.arrays import Array
from qcorr_cli.errors import UsageError
from qcorr_cli.output.columns import Batch, Column, Result
from qcorr_cli.parsing.options import ESTIMATORS, SIGMA_MODES, Designing, Ideal, NoiseCases
from qcorr_cli.parsing.quantities import parse_numbers
from qcorr_cli.stats import theory
from qcorr_cli.stats.quantizer import OPTIMAL_STEP, centroids, efficiency, uniform_thresholds

MAX_TABLE_VALUES = 2 * 10**7
_DEFAULT_RHO = "0,0.1,0.2,0.3,0.4,0.5,0.6,0.7,0.8,0.9,0.95,0.99"

_RHO = Column("rho", "float", "true correlation")
_BITS = Column("bits", "int", "bits per sample; 0 if unquantized")
_SIGMA = Column("sigma", "text", "whether the levels are fitted or known", width=5)
_STEP = Column("threshold", "float", "step between thresholds, in sigma")
_BIAS = Column("bias", "float", "mean estimate less rho")
_VARIANCE = Column("n_variance", "float", "N times the variance")
_BOUND = Column("n_crb", "float", "N times the Cramer-Rao variance")


def _result(kind: str, columns: list[Column], batches: Sequence[Batch]) -> Result:
    """As one batch, so that a terminal's table can fit its columns to every row."""
    whole = {c.name: np.concatenate([batch[c.name] for batch in batches]) for c in columns}
    return Result(kind, columns, iter([whole]), {"creator": f"qcorr {__version__}"})


def _batch(**columns: Any) -> Batch:
    values = np.broadcast_arrays(*(np.atleast_1d(column) for column in columns.values()))
    return dict(zip(columns, values, strict=True))


def _rhos(text: str | None) -> Array:
    values = np.array(parse_numbers(_DEFAULT_RHO if text is None else text, "--rho"))
    if values.imag.any() or (np.abs(values) > 0.999999).any():
        raise UsageError("--rho takes real values between -0.999999 and 0.999999.")
    return values.real


def _thresholds(options: Ideal) -> tuple[Array, float]:
    step = options.threshold or OPTIMAL_STEP[options.bits]
    return uniform_thresholds(2**options.bits, step), step if options.bits > 1 else np.nan


def noise(options: Ideal, cases: NoiseCases) -> Result:
    rho, (thresholds, step) = _rhos(options.rho), _thresholds(options)
    bits = options.bits
    if cases.thresholds is not None:
        thresholds, step = _listed_thresholds(cases.thresholds), np.nan
        bits = len(thresholds).bit_length()
    if cases.unquantized:
        bits, step = 0, np.nan
    batches = []
    for mode in [cases.sigma] if cases.sigma else SIGMA_MODES:
        for name in [cases.estimator] if cases.estimator else ESTIMATORS:
            if cases.unquantized:
                found = theory.unquantized_noise(name, rho, mode == "fit")
            else:
                found = theory.quantized_noise(name, rho, thresholds, mode == "fit")
            batches.append(
                _batch(
                    rho=rho,
                    estimator=name,
                    bits=bits,
                    threshold=step,
                    sigma=mode,
                    bias=found[0],
                    n_variance=found[1],
                    n_crb=found[2],
                )
            )
    name_column = Column("estimator", "text", "name of the estimator", width=10)
    return _result(
        "noise", [_RHO, name_column, _BITS, _STEP, _SIGMA, _BIAS, _VARIANCE, _BOUND], batches
    )


def _listed_thresholds(text: str) -> Array:
    try:
        thresholds = np.array([float(part) for part in text.split(",")])
    except ValueError:
        thresholds = np.array([np.nan])
    if (
        not (np.abs(thresholds) < 8).all()
        or (np.diff(thresholds) <= 0).any()
        or len(thresholds) > 255
    ):
        raise UsageError(f"--thresholds {text!r} must rise, in σ, as -0.98,0,0.98.")
    return thresholds


def quantizer(options: Designing) -> Result:
    """A row for each level above zero; those below mirror them."""
    batches = []
    for depth in [options.bits] if options.bits else [1, 2, 3, 4]:
        n_levels, fitted = 2**depth, options.sigma == "fit"
        for rho in _rhos(options.rho).tolist():
            step = theory.best_uniform_step(n_levels, rho, fitted) if depth > 1 else np.nan
            designs = [("uniform", step, uniform_thresholds(n_levels, step if depth > 1 else None))]
            if rho == 0:
                designs.append(("free", np.nan, theory.best_free_thresholds(n_levels)))
            for spacing, own_step, thresholds in designs:
                weights = centroids(thresholds)[n_levels // 2 :]
                bound = theory.quantized_noise("mle", np.array([rho]), thresholds, fitted)[2][0]
                ideal = theory.unquantized_noise("mle", np.array(rho), fitted)[2]
                batches.append(
                    _batch(
                        bits=depth,
                        rho=rho,
                        spacing=spacing,
                        step=own_step,
                        efficiency=np.sqrt(ideal / bound) if rho else efficiency(thresholds),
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


def table(options: Ideal, n_samples: int) -> Result:
    """The tabulated MLE; or with --rho, the bias and noise of averaging its entries."""
    (thresholds, _), n_levels = _thresholds(options), 2**options.bits
    size, n_classes = theory.n_partitions(n_samples, n_levels), n_levels // 2 * (n_levels // 2 + 1)
    if size * n_classes > MAX_TABLE_VALUES or n_classes > 900:
        digits = int(size.bit_length() * np.log10(2))
        raise UsageError(
            f"that table has {f'{size:,}' if digits < 18 else f'about 1e{digits}'} entries of "
            f"{n_classes} counts, and the limit is {MAX_TABLE_VALUES:,} counts in 900 columns. "
            "Give fewer --samples or --bits."
        )
    counts = theory.partitions(n_samples, n_classes)
    estimates = theory.tabulated_mle(counts, thresholds)
    if options.rho is not None:
        rho = _rhos(options.rho)
        bias, variance = theory.tabulated_noise(counts, estimates, thresholds, rho)
        bound = theory.quantized_noise("mle", rho, thresholds, sigma_fitted=False)[2]
        batch = _batch(
            rho=rho, samples=n_samples, entries=size, bias=bias, n_variance=variance, n_crb=bound
        )
        sizes = [
            Column("samples", "int", "samples per partition"),
            Column("entries", "int", "size of the table"),
        ]
        return _result("table", [_RHO, *sizes, _BIAS, _VARIANCE, _BOUND], [batch])
    names = ["n_{}_{}".format(*cells[0]) for cells in theory.symmetry_classes(n_levels)]
    columns = [Column(name, "int", "samples in this cell and its mirror images") for name in names]
    batch = dict(zip(names, counts.T, strict=True)) | {"rho": estimates}
    return _result("table", [*columns, Column("rho", "float", "MLE with sigma known")], [batch])
