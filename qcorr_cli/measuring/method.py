"""Check the estimating options against what was recorded."""

from dataclasses import dataclass

from qcorr_cli.errors import UsageError
from qcorr_cli.measuring.tally import Tally
from qcorr_cli.observation.grid import whole_samples
from qcorr_cli.reporter import Reporter
from qcorr_cli.request import Estimating, Request
from qcorr_cli.stats.quantizer import bits_of
from qcorr_cli.stats.sampler import Method

SHORTEST_WINDOW = 64
"""Samples. At 2 bits they give the power to a quarter."""


@dataclass(frozen=True)
class SigmaWindow:
    """Over what the levels are measured. By default that is each row."""

    n_rows: int = 1
    """Levels are held over so many rows."""
    n_samples: int = 0
    """Or, unless 0, each row is made of windows this long."""

    @property
    def block_length(self) -> int:
        """To which changes of power are placed: a quarter of a window, in whole bytes.

        A window that holds a pulse's edge is a mixture, and reads low. Blocks whose levels agree
        are joined again, so the shorter ones add no noise.
        """
        return self.n_samples and max(self.n_samples // 32 * 8, SHORTEST_WINDOW)


def choose_sigma_window(options: Estimating, tally: Tally, reporter: Reporter) -> SigmaWindow:
    if (window := options.sigma_window) is None:
        return SigmaWindow()
    grid = tally.grid
    length = whole_samples(window, "--sigma-window", grid.sample_rate, Reporter())
    if length >= grid.row_length:
        n_rows = round(length / grid.row_length)
        if abs(n_rows * grid.row_length / length - 1) > 1e-3:
            reporter.note(f"--sigma-window {window} is rounded to {n_rows} integrations.")
        return SigmaWindow(n_rows=n_rows)
    if length < SHORTEST_WINDOW:
        raise UsageError(
            f"--sigma-window {window} is shorter than {SHORTEST_WINDOW} samples, which are too few "
            "to show the levels. Give a longer one."
        )
    return SigmaWindow(n_samples=length)


def choose_method(options: Estimating, recorded_levels: tuple[int, ...]) -> Method:
    """Refuses more bits than were recorded, and a threshold that would set nothing."""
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


def method_provenance(method: Method, request: Request) -> dict[str, str | int | float]:
    """`method` is what the rows were made by, which along a model may not be what was asked for."""
    cleaning, window = request.cleaning, request.estimating.sigma_window
    removed = ["tones"] * cleaning.remove_tones + ["bursts"] * cleaning.remove_bursts
    given: dict[str, str | int | float | None] = {
        "estimatr": method.estimator,
        "sigma": method.sigma,
        "bits": method.bits,
        "threshld": method.threshold,
        "recstep": method.recorded_step,
        "sigmawin": str(window) if window else None,
        "removed": ",".join(removed),
    }
    return {name: value for name, value in given.items() if value}
