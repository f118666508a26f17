"""The public Python interface. See docs/python.md."""

import dataclasses
import os
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from qcorr_cli import clock
from qcorr_cli.errors import QcorrError, QcorrWarning
from qcorr_cli.measuring import series
from qcorr_cli.output.columns import Batch
from qcorr_cli.parsing import options
from qcorr_cli.parsing.requests import make_request, parse_estimating
from qcorr_cli.reporter import Reporter
from qcorr_cli.stats import theory
from qcorr_cli.stats.quantizer import uniform_thresholds

if TYPE_CHECKING:
    from astropy.table import Table


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """As the columns of `qcorr correlate`. NaN is no value."""

    n: int
    rho: float
    rho_err: float
    rho_crb: float
    rho_imag: float
    rho_imag_err: float
    threshold_x: float
    threshold_y: float
    estimator: str
    flags: tuple[str, ...]


def _as_estimate(row: Batch, estimator: str) -> Estimate:
    values = {name: column[0].item() for name, column in row.items()}
    words = tuple(filter(None, values.pop("flags").split("|")))
    return Estimate(**values, estimator=estimator, flags=words)


def estimate(
    x: ArrayLike,
    y: ArrayLike,
    *,
    estimator: str = "mle",
    sigma: str = "fit",
    bits: int | None = None,
    threshold: float | None = None,
    recorded_step: float | None = None,
) -> Estimate:
    """ρ = ⟨x y*⟩ of two series, real or complex.

    Integers, and floats that take few values (as baseband decodes them), are a sampler's levels.
    Other floats are unquantized, unless `bits` asks to quantize them; `sigma="known"` then means
    zero mean and unit variance. Pairs with a NaN or a masked value are left out.
    """
    chosen = parse_estimating(options.Estimating(bits, threshold, estimator, sigma, recorded_step))
    return _as_estimate(series.estimate_series(x, y, chosen), chosen.estimator)


def estimate_table(
    counts: ArrayLike,
    *,
    estimator: str = "mle",
    sigma: str = "fit",
    bits: int | None = None,
    threshold: float | None = None,
    recorded_step: float | None = None,
) -> Estimate:
    """ρ from counts[i][j] of x at level i and y at level j, lowest first.

    A table cannot show dependence between samples, so `rho_err` assumes none.
    """
    chosen = parse_estimating(options.Estimating(bits, threshold, estimator, sigma, recorded_step))
    return _as_estimate(series.estimate_counts(counts, chosen), chosen.estimator)


def cramer_rao_bound(
    rho: ArrayLike,
    n: float = 1,
    *,
    bits: int | None = 2,
    threshold: float | None = None,
    sigma: str = "fit",
) -> Any:
    """The least standard error of ρ from n independent real samples; `bits=None` is unquantized."""
    chosen = options.Estimating(bits, threshold, sigma=sigma)
    values = np.asarray(rho, float)
    if not (np.abs(values) <= 1).all() or not n > 0 or (bits or 0) > 8:
        raise QcorrError("the bound needs |rho| ≤ 1, n > 0 and at most 8 bits.")
    flat, fitted = values.ravel(), chosen.sigma == "fit"
    if bits is None:
        variance = theory.unquantized_noise("mle", flat, fitted)[2]
    else:
        variance = theory.quantized_noise(
            "mle", flat, uniform_thresholds(2**bits, threshold), fitted
        )[2]
    return np.sqrt(variance * (np.abs(flat) < 1) / n).reshape(values.shape)[()]


class _Warner(Reporter):
    def note(self, text: str) -> None:
        warnings.warn(text, QcorrWarning, stacklevel=2)


def correlate(
    recording: str | os.PathLike[str], second: str | os.PathLike[str] | None = None, **given: Any
) -> "Table":
    """`qcorr correlate` as an astropy table. Options are keywords: `sample_rate="32MHz"`.

    Values may be text, numbers or astropy quantities. Notes are raised as `QcorrWarning`.
    """
    from astropy.table import Table

    from qcorr_cli.commands.correlate import correlate as job
    from qcorr_cli.output.text import describe

    groups = (
        options.Reading,
        options.Selection,
        options.Estimating,
        options.Cleaning,
        options.Folding,
        options.Model,
        options.Geometry,
        options.Running,
    )
    built: list[Any] = [
        group(
            **{
                f.name: _as_typed(f, given.pop(f.name))
                for f in dataclasses.fields(group)
                if f.name in given
            }
        )
        for group in groups
    ]
    if given:
        raise TypeError(f"correlate() got an unexpected keyword argument {next(iter(given))!r}")
    names = [os.fspath(name) for name in (recording, second) if name is not None]
    result = job(make_request(names, *built), _Warner())
    batches = list(result.batches)
    table = Table(meta=describe(result))
    for column in result.columns:
        values = np.concatenate([batch[column.name] for batch in batches])
        table[column.name] = clock.iso(values) if column.kind == "time" else values
        table[column.name].unit = column.unit or None
        table[column.name].description = column.description
    return table


def _as_typed(field: dataclasses.Field[Any], value: Any) -> Any:
    """A Python value as the command line would hold it."""
    if value is None:
        return field.default
    if field.name == "pairs" and not isinstance(value, str):
        pairs = list(value)
        return ",".join(f"{x}:{y}" for x, y in ([pairs] if np.ndim(pairs) == 1 else pairs))
    if field.name in ("remove", "channel_order", "position"):
        return [value] if isinstance(value, str) else list(value)
    if field.name == "format":
        return [value] if isinstance(value, str) else [each or "auto" for each in value]
    if field.name == "sky_freq":
        several = not isinstance(value, str) and (isinstance(value, list | tuple) or np.ndim(value))
        if several and all(isinstance(each, list | tuple) or np.ndim(each) for each in value):
            return [",".join(map(str, each)) for each in value]
        return [",".join(map(str, value)) if several else str(value)]
    if hasattr(value, "isot"):
        from astropy.utils import iers

        with iers.conf.set_temp("auto_download", False):
            value = value.utc.copy()
            value.precision = 9
            return value.isot
    return str(value) if field.type in (str, str | None) else value
