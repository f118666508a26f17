"""The public Python interface. See docs/python.md."""

import dataclasses
import functools
import inspect
import os
import textwrap
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from qcorr_cli import timescale
from qcorr_cli.errors import QcorrError, QcorrWarning
from qcorr_cli.estimation import from_arrays
from qcorr_cli.options import declarations, python_values
from qcorr_cli.options.parsing import make_request, parse_estimating
from qcorr_cli.output.columns import Result, RowBatch
from qcorr_cli.output.csv_tables import result_metadata
from qcorr_cli.reporter import Reporter
from qcorr_cli.request import Estimating, Request
from qcorr_cli.stats import theoretical_noise
from qcorr_cli.stats.ideal_quantizer import uniform_thresholds

if TYPE_CHECKING:
    from astropy.table import Table

Name = str | os.PathLike[str]
Groups = tuple[type[declarations.Options], ...]
Function = TypeVar("Function", bound=Callable[..., Any])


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


def _as_estimate(row: RowBatch, estimator: str) -> Estimate:
    found = {name: column[0].item() for name, column in row.items()}
    words = tuple(filter(None, found.pop("flags").split("|")))
    return Estimate(**found, estimator=estimator, flags=words)


def _estimating(**keywords: Any) -> Estimating:
    return parse_estimating(python_values.make_group(declarations.EstimatingOptions, keywords))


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
    chosen = _estimating(
        estimator=estimator,
        sigma=sigma,
        bits=bits,
        threshold=threshold,
        recorded_step=recorded_step,
    )
    x, y = (
        python_values.convert("x", python_values.array, x),
        python_values.convert("y", python_values.array, y),
    )
    return _as_estimate(from_arrays.estimate_series(x, y, chosen), chosen.estimator)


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
    chosen = _estimating(
        estimator=estimator,
        sigma=sigma,
        bits=bits,
        threshold=threshold,
        recorded_step=recorded_step,
    )
    table = python_values.convert("counts", python_values.unmasked, counts)
    return _as_estimate(from_arrays.estimate_counts(table, chosen), chosen.estimator)


def cramer_rao_bound(
    rho: ArrayLike,
    n: float = 1,
    *,
    bits: int | None = 2,
    threshold: float | None = None,
    sigma: str = "fit",
) -> Any:
    """The least standard error of ρ from n independent real samples; `bits=None` is unquantized."""
    chosen = _estimating(bits=bits, threshold=threshold, sigma=sigma)
    rhos, count = (
        python_values.convert("rho", python_values.reals, rho),
        python_values.convert("n", python_values.number, n),
    )
    if not (np.abs(rhos) <= 1).all() or not count > 0 or (chosen.bits or 0) > 8:
        raise QcorrError("the bound needs |rho| ≤ 1, n > 0 and at most 8 bits.")
    flat, fitted = np.ravel(rhos), chosen.sigma == "fit"
    if chosen.bits is None:
        variance = theoretical_noise.unquantized_noise("mle", flat, fitted)[2]
    else:
        thresholds = uniform_thresholds(2**chosen.bits, chosen.threshold)
        variance = theoretical_noise.quantized_noise("mle", flat, thresholds, fitted)[2]
    return np.sqrt(variance * (np.abs(flat) < 1) / count).reshape(np.shape(rhos))[()]


class _Warner(Reporter):
    def note(self, text: str) -> None:
        """Warn at the caller's line, so that each call is heard."""
        level, frame, package = 1, inspect.currentframe(), Path(__file__).parent
        while frame and Path(frame.f_code.co_filename).is_relative_to(package):
            level, frame = level + 1, frame.f_back
        warnings.warn(text, QcorrWarning, stacklevel=level)


def _with_keywords(groups: Groups) -> Callable[[Function], Function]:
    """The groups' options replace a function's `**given`, in its signature and its help."""
    fields = [field for group in groups for field in dataclasses.fields(group)]
    keywords = [
        inspect.Parameter(field.name, inspect.Parameter.KEYWORD_ONLY, default=field.default)
        for field in fields
    ]
    lines = [
        textwrap.fill(f"{field.name}: {field.metadata['help']}", 76, subsequent_indent="    ")
        for field in fields
    ]

    def decorate(function: Any) -> Any:
        declared = inspect.signature(function)
        signature = declared.replace(
            parameters=[*list(declared.parameters.values())[:-1], *keywords]
        )

        @functools.wraps(function)
        def checked(*arguments: Any, **given: Any) -> Any:
            for name in given.keys() - signature.parameters.keys():
                raise TypeError(
                    f"{function.__name__}() got an unexpected keyword argument {name!r}"
                )
            return function(*arguments, **given)

        checked.__signature__ = signature  # type: ignore[attr-defined]
        checked.__doc__ = "\n".join([inspect.getdoc(function) or "", _ABOUT_KEYWORDS, *lines])
        return checked

    return decorate


_ABOUT_KEYWORDS = """
Keywords are the command's options. They take its text, or numbers (in seconds and
Hz), quantities, times, paths and lists. Notes are raised as `QcorrWarning`.
"""


def _request(recording: Name, second: Name | None, groups: Groups, given: Any) -> Request:
    names = [python_values.convert("recording", python_values.path, recording)]
    if second is not None:
        names.append(python_values.convert("second", python_values.path, second))
    return make_request(names, *(python_values.make_group(group, given) for group in groups))


def _as_table(result: Result) -> "Table":
    from astropy.table import Table

    batches = list(result.batches)
    table = Table(meta=result_metadata(result))
    for column in result.columns:
        cells = np.concatenate([batch[column.name] for batch in batches])
        table[column.name] = timescale.iso(cells) if column.kind == "time" else cells
        table[column.name].unit = column.unit or None
        table[column.name].description = column.description
    return table


@_with_keywords(declarations.CORRELATE)
def correlate(recording: Name, second: Name | None = None, **given: Any) -> "Table":
    """`qcorr correlate` as an astropy table: ρ, with errors, per channel and integration."""
    from qcorr_cli.commands.correlate import correlate as job

    return _as_table(job(_request(recording, second, declarations.CORRELATE, given), _Warner()))


@_with_keywords(declarations.SPECTRUM)
def spectrum(recording: Name, second: Name | None = None, **given: Any) -> "Table":
    """`qcorr spectrum` as an astropy table: coherence and power per frequency point."""
    from qcorr_cli.commands.spectrum import spectrum as job

    request = _request(recording, second, declarations.SPECTRUM, given)
    n_points = python_values.make_group(declarations.ResolutionOptions, given).points
    return _as_table(job(request, _Warner(), n_points))


@_with_keywords(declarations.FRINGE)
def fringe(recording: Name, second: Name | None = None, **given: Any) -> "Table":
    """`qcorr fringe` as an astropy table: the delay and fringe rate between two stations.

    `meta["advice"]` lists the lines with which the command ends.
    """
    from qcorr_cli.commands import fringe as command

    request, findings = (
        _request(recording, second, declarations.FRINGE, given),
        command.SearchSummary(),
    )
    table = _as_table(command.fringe(request, _Warner(), findings))
    table.meta["advice"] = list(findings.advice)
    return table


@_with_keywords(declarations.INFO)
def info(recording: Name, **given: Any) -> dict[str, Any]:
    """`qcorr info --json` as a dictionary: what a recording holds, and what is wrong with it."""
    from qcorr_cli.commands.info import info as job

    return job(_request(recording, None, declarations.INFO, given), _Warner())
