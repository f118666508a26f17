"""Check the estimating options against what was recorded."""

from qcorr_cli.errors import UsageError
from qcorr_cli.request import Estimating
from qcorr_cli.stats.quantizer import bits_of
from qcorr_cli.stats.sampler import Method


def choose_method(options: Estimating, recorded_levels: tuple[int, ...]) -> Method:
    fewest, most = bits_of(min(recorded_levels)), bits_of(max(recorded_levels))
    if options.bits and options.bits > fewest:
        raise UsageError(
            f"--bits {options.bits} is more than the {fewest} available, and lost bits cannot be "
            f"regained. Give --bits {fewest} or fewer, or leave it out."
        )
    if options.threshold and not 1 < (options.bits or most) < most:
        raise UsageError(
            "--threshold sets the step when --bits requantizes to fewer bits, and 2 or more. "
            "For the sampler's own step, give --recorded-step with --sigma known."
        )
    return Method(
        options.estimator, options.sigma, options.bits, options.threshold, options.recorded_step
    )


def method_provenance(method: Method) -> dict[str, str | int | float]:
    given = {"bits": method.bits, "threshld": method.threshold, "recstep": method.recorded_step}
    return {"estimatr": method.estimator, "sigma": method.sigma} | {
        k: v for k, v in given.items() if v
    }
