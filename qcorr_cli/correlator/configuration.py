"""Check the estimating options against what was recorded.

How a job measures its spans: all that a worker needs to know. Small and picklable.
"""

from dataclasses import dataclass, replace

from qcorr_cli.checks.tones import resolution_for
from qcorr_cli.compilation.when_to_compile import LAG_COST, worth_compiling
from qcorr_cli.correlator.accumulation import AccumulatorLayout, accumulator_layout_of
from qcorr_cli.correlator.kernels.lag_products_reference import N_LAGS
from qcorr_cli.delay.polynomials import DelayPolynomial
from qcorr_cli.errors import UsageError
from qcorr_cli.frequency_band import COMPLEX, REAL, Band
from qcorr_cli.observation.integrations import whole_samples
from qcorr_cli.observation.observation import Observation
from qcorr_cli.recording.packed_samples import Coding
from qcorr_cli.reporter import Reporter
from qcorr_cli.request import Cleaning, Estimating, Request
from qcorr_cli.stats.ideal_quantizer import bits_of
from qcorr_cli.stats.sampler_levels import Method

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


def choose_sigma_window(
    options: Estimating, layout: AccumulatorLayout, reporter: Reporter
) -> SigmaWindow:
    if (window := options.sigma_window) is None:
        return SigmaWindow()
    grid = layout.grid
    length = whole_samples(window, "--sigma-window", grid.sample_rate, Reporter())
    if length >= grid.integration_length:
        n_rows = round(length / grid.integration_length)
        if abs(n_rows * grid.integration_length / length - 1) > 1e-3:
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


LAG_CHUNK_SAMPLES = 1 << 24
"""Summing so many takes ten times as long as the Python round it."""
_PREVIEW_BYTES = 32 << 20
_MOST_STRETCHES = 1 << 15
"""Of --fold or a short --sigma-window, in one span."""
_PREVIEW_VALUES = 1 << 23
"""Of all streams together. Their spectra take about a fifth of a second."""
_PREVIEW_SAMPLES = 4096, 1 << 22


@dataclass(frozen=True)
class CorrelatorConfig:
    layout: AccumulatorLayout
    codings: tuple[Coding, Coding]
    method: Method
    sigma_window: SigmaWindow
    cleaning: Cleaning
    band: Band
    has_model: bool
    is_still: bool
    """No pair's delay or phase changes with time."""
    is_aligned: bool
    """Nor is there a fraction of a sample or a phase, so the tables hold the whole answer."""
    bytes_per_sample: float
    expected_length: int
    preview_length: int
    weighs_every_row: bool = False
    """For saved counts, whose rows may be joined later."""
    n_history_bins: int = 0
    """For a search, which follows the phase within each row."""
    search_cells: float = 0
    """Of its plane, for each sample."""

    @property
    def needs_lags(self) -> bool:
        """For every pair. The imaginary part of real samples lies beside the nearest lag."""
        has_all_in_tables = self.is_aligned and (self.band.is_complex or not self.has_model)
        return bool(self.layout.n_points) or not has_all_in_tables

    @property
    def may_need_lags(self) -> bool:
        return self.needs_lags or self.cleaning.remove_tones

    @property
    def halo(self) -> int:
        """How far past a span's ends its samples are used."""
        settling = resolution_for(self.preview_length) // 2 * self.cleaning.remove_tones
        return (settling + 2 * N_LAGS) * self.may_need_lags

    def is_compiled(self, reached: int) -> bool:
        n_tables = len(self.layout.grid.pairs) * self.layout.table_shape[0]
        n_entries = max(self.expected_length, reached) * n_tables
        return worth_compiling(
            n_entries * (LAG_COST + self.search_cells if self.may_need_lags else 1)
        )

    def chunk_length(self, is_piped: bool) -> int:
        layout, integration_length = self.layout, self.layout.grid.integration_length
        n_bytes = CHUNK_BYTES // (2 if is_piped else 1)  # a pipe's are held whole
        lengths = [n_bytes / self.bytes_per_sample, layout.rows_that_fit() * integration_length]
        if is_piped:
            lengths.append(layout.rows_per_window() * integration_length)
        if self.may_need_lags:
            lengths.append(LAG_CHUNK_SAMPLES)
        if layout.fold:
            lengths.append(float(_MOST_STRETCHES * layout.fold.bin_length))
        if self.sigma_window.n_samples:
            lengths.append(_MOST_STRETCHES * self.sigma_window.block_length)
        length = max(int(min(lengths)), 1, min(16 * layout.n_points, integration_length))
        # Levels that are held over several rows are pooled within a span.
        held = self.sigma_window.n_rows * integration_length
        return length // held * held if self.may_need_lags and length >= held else length


def configure_correlator(
    observation: Observation, reporter: Reporter, n_points: int = 0
) -> CorrelatorConfig:
    request, layout = observation.request, accumulator_layout_of(observation, n_points)
    x, y = observation.x.coding, observation.y.coding
    # At zero lag it makes no difference where a complex band lies.
    plain_band = COMPLEX["centre"] if x.is_complex else REAL
    polynomials = observation.delay_model.polynomials(0, 1)
    is_still = not observation.has_geometry and not any(t.rotates or t.drifts for t in polynomials)
    config = CorrelatorConfig(
        layout=layout,
        codings=(x, y),
        method=choose_method(request.estimating, layout.table_shape[1:]),
        sigma_window=choose_sigma_window(request.estimating, layout, reporter),
        cleaning=request.cleaning,
        band=observation.band if observation.has_model or n_points else plain_band,
        has_model=observation.has_model,
        is_still=is_still,
        is_aligned=is_still and all(map(_is_aligned, polynomials)),
        bytes_per_sample=observation.bytes_per_sample,
        expected_length=observation.expected_length or 0,
        preview_length=_preview_length(observation),
    )
    if min(x.bits, y.bits) == 1 and (
        request.cleaning.remove_bursts or request.folding or config.sigma_window.n_samples
    ):
        reporter.note("1-bit samples do not show their power, so its changes cannot be followed.")
    if config.is_still and not (config.sigma_window.n_samples and config.may_need_lags):
        return config
    return replace(config, method=_for_lags(config.method))


def _is_aligned(polynomial: DelayPolynomial) -> bool:
    turns = polynomial.turns_at(0.0)
    off = max(abs(polynomial.delay - round(polynomial.delay)), abs(turns - round(turns)))
    return off < 1e-7 and not polynomial.conjugate


def _for_lags(method: Method) -> Method:
    """Lags alone give Van Vleck's estimate. With fitted levels, r_q is the same."""
    needs_tables = method.estimator == "mle" or (method.estimator, method.sigma) == ("rq", "known")
    return replace(method, estimator="vanvleck") if needs_tables else method


def _preview_length(observation: Observation) -> int:
    n_streams = sum(len(set(side)) for side in observation.grid.pairs.T.tolist())
    lengths = [
        max(_PREVIEW_VALUES // (n_streams * observation.x.coding.n_parts), _PREVIEW_SAMPLES[0]),
        _PREVIEW_SAMPLES[1],
        _PREVIEW_BYTES / observation.bytes_per_sample,
    ]
    if observation.is_piped:  # the first rows wait for it
        lengths.append(float(observation.grid.sample_rate or _PREVIEW_SAMPLES[1]))
    return max(int(min(lengths)), 1)


CHUNK_BYTES = 64 << 20
"""Counting so much takes far longer than the Python round it."""
