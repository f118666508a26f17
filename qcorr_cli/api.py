"""Offer the commands and the estimators as Python functions. docs/python.md is their manual."""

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
from qcorr_cli.job_request import EstimatorSettings, Request
from qcorr_cli.notes_and_progress import Reporter
from qcorr_cli.options import declarations, python_values
from qcorr_cli.options.parsing import make_request, parse_estimating
from qcorr_cli.output.columns import Result, RowBatch, result_metadata
from qcorr_cli.stats import theoretical_noise
from qcorr_cli.stats.ideal_quantizer import uniform_thresholds

if TYPE_CHECKING:
    from astropy.table import Table

FileName = str | os.PathLike[str]
OptionGroups = tuple[type[declarations.Options], ...]
Function = TypeVar("Function", bound=Callable[..., Any])
_KEYWORDS_HELP = """
Keywords are the command's options. They take its text, or numbers (in seconds and
Hz), quantities, times, paths and lists. Notes are raised as `QcorrWarning`.
"""


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """One estimate of ρ, whose fields are named as the columns of `qcorr correlate` are.

    A field that has no value is NaN.
    """

    n: int
    """The number of valid pairs of samples."""
    rho: float
    """The real part of the normalized ⟨x y*⟩."""
    rho_err: float
    """The standard error of `rho`."""
    rho_crb: float
    """The Cramér–Rao bound on that error, for independent samples."""
    rho_imag: float
    """The imaginary part of the normalized ⟨x y*⟩."""
    rho_imag_err: float
    """The standard error of `rho_imag`."""
    threshold_x: float
    """The step of x's quantizer, in σ."""
    threshold_y: float
    """The step of y's quantizer, in σ."""
    estimator: str
    """The name of the estimator, as `mle`."""
    flags: tuple[str, ...]
    """The names of the flags that were raised, each a reason to distrust the value."""


def _as_estimate(row: RowBatch, estimator: str) -> Estimate:
    """Return a batch of one row as an `Estimate`."""
    values = {name: column[0].item() for name, column in row.items()}
    flags = tuple(filter(None, values.pop("flags").split("|")))
    return Estimate(**values, estimator=estimator, flags=flags)


def _estimator_settings(**keywords: Any) -> EstimatorSettings:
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
    """Estimate ρ, the normalized ⟨x y*⟩, from two real or complex series of equal length.

    Integers, and floats that take few values (as baseband decodes them), are a sampler's levels.
    Other floats are unquantized, unless `bits` asks to quantize them; `sigma="known"` then means
    zero mean and unit variance. Pairs with a NaN or a masked value are left out.
    """
    settings = _estimator_settings(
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
    return _as_estimate(from_arrays.estimate_series(x, y, settings), settings.estimator)


def estimate_table(
    counts: ArrayLike,
    *,
    estimator: str = "mle",
    sigma: str = "fit",
    bits: int | None = None,
    threshold: float | None = None,
    recorded_step: float | None = None,
) -> Estimate:
    """Estimate ρ from a table, in which counts[i][j] pairs had x at level i and y at level j.

    The lowest level comes first. A table cannot show dependence between samples, so `rho_err`
    assumes none.
    """
    settings = _estimator_settings(
        estimator=estimator,
        sigma=sigma,
        bits=bits,
        threshold=threshold,
        recorded_step=recorded_step,
    )
    table = python_values.convert("counts", python_values.unmasked, counts)
    return _as_estimate(from_arrays.estimate_counts(table, settings), settings.estimator)


def cramer_rao_bound(
    rho: ArrayLike,
    n: float = 1,
    *,
    bits: int | None = 2,
    threshold: float | None = None,
    sigma: str = "fit",
) -> Any:
    """Return the least standard error of ρ that `n` independent pairs of real samples allow.

    The result has the shape of `rho`. With `bits=None` the samples are unquantized.
    """
    settings = _estimator_settings(bits=bits, threshold=threshold, sigma=sigma)
    rhos, count = (
        python_values.convert("rho", python_values.reals, rho),
        python_values.convert("n", python_values.number, n),
    )
    if not (np.abs(rhos) <= 1).all() or not count > 0 or (settings.bits or 0) > 8:
        raise QcorrError("the bound needs |rho| ≤ 1, n > 0 and at most 8 bits.")
    flat, fits_sigma = np.ravel(rhos), settings.sigma == "fit"
    if settings.bits is None:
        variance = theoretical_noise.unquantized_noise("mle", flat, fits_sigma)[2]
    else:
        thresholds = uniform_thresholds(2**settings.bits, settings.threshold)
        variance = theoretical_noise.quantized_noise("mle", flat, thresholds, fits_sigma)[2]
    return np.sqrt(variance * (np.abs(flat) < 1) / count).reshape(np.shape(rhos))[()]


class _WarningReporter(Reporter):
    """The Python API's reporter, which raises each note as a `QcorrWarning`."""

    def note(self, text: str) -> None:
        """Warn at the caller's line, since Python shows a warning only once for each line."""
        level, frame, package = 1, inspect.currentframe(), Path(__file__).parent
        while frame and Path(frame.f_code.co_filename).is_relative_to(package):
            level, frame = level + 1, frame.f_back
        warnings.warn(text, QcorrWarning, stacklevel=level)


def _with_keywords(groups: OptionGroups) -> Callable[[Function], Function]:
    """Return a decorator that puts the groups' options in place of a function's `**options`.

    They then show in its signature and its help, and any other keyword raises TypeError.
    """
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
        def checked(*arguments: Any, **options: Any) -> Any:
            for name in options.keys() - signature.parameters.keys():
                raise TypeError(
                    f"{function.__name__}() got an unexpected keyword argument {name!r}"
                )
            return function(*arguments, **options)

        checked.__signature__ = signature  # type: ignore[attr-defined]
        checked.__doc__ = "\n".join([inspect.getdoc(function) or "", _KEYWORDS_HELP, *lines])
        return checked

    return decorate


def _request_from_keywords(
    recording: FileName,
    second: FileName | None,
    groups: OptionGroups,
    options: Any,
    more: tuple[FileName, ...] = (),
) -> Request:
    names = [python_values.convert("recording", python_values.path, recording)]
    if second is not None:
        names.append(python_values.convert("second", python_values.path, second))
    names += [python_values.convert("recording", python_values.path, name) for name in more]
    return make_request(names, *(python_values.make_group(group, options) for group in groups))


def _as_table(result: Result) -> "Table":
    """Run the job to its end, and return all its rows as an astropy table."""
    from astropy.table import Table

    batches = list(result.batches)
    table = Table(meta=result_metadata(result))
    for column in result.columns:
        values = np.concatenate([batch[column.name] for batch in batches])
        table[column.name] = timescale.iso(values) if column.kind == "time" else values
        table[column.name].unit = column.unit or None
        table[column.name].description = column.description
    return table


@_with_keywords(declarations.CORRELATE)
def correlate(recording: FileName, second: FileName | None = None, **options: Any) -> "Table":
    """Measure ρ, with errors, per channel and integration.

    Return the rows of `qcorr correlate` as an astropy table.
    """
    from qcorr_cli.commands.correlate import correlate as job

    return _as_table(
        job(
            _request_from_keywords(recording, second, declarations.CORRELATE, options),
            _WarningReporter(),
        )
    )


@_with_keywords(declarations.SPECTRUM)
def spectrum(recording: FileName, second: FileName | None = None, **options: Any) -> "Table":
    """Measure coherence and power per frequency point.

    Return the rows of `qcorr spectrum` as an astropy table.
    """
    from qcorr_cli.commands.spectrum import spectrum as job

    request = _request_from_keywords(recording, second, declarations.SPECTRUM, options)
    n_points = python_values.make_group(declarations.ResolutionOptions, options).points
    return _as_table(job(request, _WarningReporter(), n_points))


@_with_keywords(declarations.FRINGE)
def fringe(
    recording: FileName, second: FileName | None = None, *more: FileName, **options: Any
) -> "Table":
    """Search for the delay and fringe rate between two stations, or with `vex` among up to 32.

    Return the rows of `qcorr fringe` as an astropy table. Its `meta["advice"]` lists the lines with
    which the command ends.
    """
    from qcorr_cli.commands import fringe as command

    request = _request_from_keywords(recording, second, declarations.FRINGE, options, more)
    conclusion = command.Conclusion()
    table = _as_table(command.fringe(request, _WarningReporter(), conclusion))
    table.meta["advice"] = [*conclusion.notes, *conclusion.closing_lines]
    return table


@_with_keywords(declarations.INFO)
def info(recording: FileName, **options: Any) -> dict[str, Any]:
    """Say what a recording holds, and what is wrong with it.

    Return the report of `qcorr info --json` as a dictionary.
    """
    from qcorr_cli.commands.info import info as job

    return job(
        _request_from_keywords(recording, None, declarations.INFO, options), _WarningReporter()
    )
