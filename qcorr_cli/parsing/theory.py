"""The options of `theory` to a typed request."""

from itertools import pairwise

from qcorr_cli.errors import UsageError
from qcorr_cli.parsing.options import ESTIMATORS, SIGMA_MODES
from qcorr_cli.parsing.quantities import parse_numbers
from qcorr_cli.parsing.synthetic_options import Designing, Ideal, NoiseCases
from qcorr_cli.request import Theory


def parse_theory(ideal: Ideal, cases: NoiseCases) -> Theory:
    """For `theory noise` and `theory table`."""
    return Theory(
        rhos=None if ideal.rho is None else _rhos(ideal.rho),
        bits=ideal.bits,
        threshold=ideal.threshold,
        thresholds=None if cases.thresholds is None else _thresholds(cases.thresholds),
        unquantized=cases.unquantized,
        estimators=(cases.estimator,) if cases.estimator else ESTIMATORS,
        sigmas=(cases.sigma,) if cases.sigma else SIGMA_MODES,
    )


def parse_design(given: Designing) -> Theory:
    """For `theory quantizer`."""
    return Theory(rhos=_rhos(given.rho), bits=given.bits, sigmas=(given.sigma,))


def _rhos(text: str) -> tuple[float, ...]:
    values = parse_numbers(text, "--rho")
    if any(value.imag or abs(value) > 0.999999 for value in values):
        raise UsageError("--rho takes real values between -0.999999 and 0.999999.")
    return tuple(value.real for value in values)


def _thresholds(text: str) -> tuple[float, ...]:
    try:
        values = tuple(map(float, text.split(",")))
    except ValueError:
        values = ()
    if not 0 < len(values) < 256 or not all(a < b for a, b in pairwise([-8, *values, 8])):
        raise UsageError(f"--thresholds {text!r} must rise, in σ, as -0.98,0,0.98.")
    return values
