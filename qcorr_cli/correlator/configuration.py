"""Configure the correlator for a job, checking the options against what was recorded.

The configuration is all that a worker needs beside its chunk. It is small, and can be pickled for a
cluster.
"""

from dataclasses import dataclass, replace
from enum import Enum, auto

from qcorr_cli.compilation.when_to_compile import LAG_COST, worth_compiling
from qcorr_cli.correlator.accumulation import AccumulatorLayout, accumulator_layout_of
from qcorr_cli.correlator.kernels.lag_products_reference import N_LAGS
from qcorr_cli.delay.delay_phase_polynomial import DelayPolynomial
from qcorr_cli.errors import UsageError
from qcorr_cli.job_request import CleaningSettings, EstimatorSettings, Request
from qcorr_cli.notes_and_progress import Reporter
from qcorr_cli.observation.common_band import Conversion, PairBand
from qcorr_cli.observation.integration_grid import whole_samples
from qcorr_cli.observation.observation import Observation
from qcorr_cli.power_spectra import MAX_RESOLUTION, fft_size_for
from qcorr_cli.recording.packed_samples import Coding
from qcorr_cli.sampled_band import COMPLEX, REAL, Band
from qcorr_cli.stats.ideal_quantizer import bits_of
from qcorr_cli.stats.level_choice_and_faults import EstimationMethod

MIN_SIGMA_WINDOW_SAMPLES = 64
"""The shortest --sigma-window. At 2 bits, so many samples give the power to a quarter."""
MAX_CHUNK_SAMPLES = 1 << 23
"""The longest chunk. Correlating it takes several times as long as the Python overhead."""
MAX_CHUNK_BYTES = 128 << 20
"""The most bytes in one chunk. It shortens chunks only beyond 64 streams of 2 bits."""
_MAX_JOINED_CHUNKS, _MAX_JOINED_BYTES = 4, 64 << 20
"""The most chunks that are counted as one, and the most bytes of all recorded streams in them.

Counting is so fast that the Python overhead of shorter chunks would take most of the time.
"""
_PROCESS_COST = 10
"""How many times larger a job must be to pay for worker processes than to pay for kernels."""
_MAX_BINS_PER_CHUNK = 1 << 15
"""The most time bins in one chunk. It bounds memory under --fold and a short --sigma-window."""


@dataclass(frozen=True)
class SigmaWindow:
    """The time over which the sampler's levels are measured. By default it is each integration."""

    n_integrations: int = 1
    """The number of successive integrations that share one measurement of the levels."""
    n_samples: int = 0
    """The length of a sigma window that is shorter than an integration, or 0 if it is not."""

    @property
    def block_length(self) -> int:
        """The samples to within which changes of power are placed, or 0 without `n_samples`.

        It is a quarter of the sigma window, in whole bytes, because a block that holds a pulse's
        edge is a mixture and reads low. Blocks whose levels agree are joined again, so the shorter
        ones add no noise.
        """
        return self.n_samples and max(self.n_samples // 32 * 8, MIN_SIGMA_WINDOW_SAMPLES)


def choose_sigma_window(
    options: EstimatorSettings, layout: AccumulatorLayout, reporter: Reporter
) -> SigmaWindow:
    """Convert --sigma-window to whole integrations, or to samples if it is shorter than one."""
    if (sigma_window := options.sigma_window) is None:
        return SigmaWindow()
    grid = layout.grid
    length = whole_samples(sigma_window, "--sigma-window", grid.sample_rate, Reporter())
    if length >= grid.integration_length:
        n_integrations = round(length / grid.integration_length)
        if abs(n_integrations * grid.integration_length / length - 1) > 1e-3:
            reporter.note(
                f"--sigma-window {sigma_window} is rounded to {n_integrations} integrations."
            )
        return SigmaWindow(n_integrations=n_integrations)
    if length < MIN_SIGMA_WINDOW_SAMPLES:
        raise UsageError(
            f"--sigma-window {sigma_window} is shorter than {MIN_SIGMA_WINDOW_SAMPLES} "
            "samples, which are too few to show the levels. Give a longer one."
        )
    return SigmaWindow(n_samples=length)


def choose_method(options: EstimatorSettings, recorded_levels: tuple[int, ...]) -> EstimationMethod:
    """Return the method of estimation for samples with so many levels in x and in y.

    Refuse more bits than were recorded, and a threshold that would set nothing.
    """
    min_bits, max_bits = bits_of(min(recorded_levels)), bits_of(max(recorded_levels))
    if options.bits and options.bits > min_bits:
        raise UsageError(
            f"--bits {options.bits} is more than the {min_bits} available, and lost bits cannot be "
            f"regained. Give --bits {min_bits} or fewer, or leave it out."
        )
    if options.threshold and not 1 < (options.bits or max_bits) < max_bits:
        raise UsageError(
            "--threshold sets the step when --bits requantizes to fewer bits, and 2 or more. "
            "For the sampler's own step, give --recorded-step with --sigma known."
        )
    return EstimationMethod(
        options.estimator, options.sigma, options.bits, options.threshold, options.recorded_step
    )


def method_provenance(method: EstimationMethod, request: Request) -> dict[str, str | int | float]:
    """Return the header keywords that record how a result was estimated.

    `method` is the one that was used, which along a delay model may not be the one asked for.
    """
    cleaning, sigma_window = request.cleaning, request.estimating.sigma_window
    removed = ["tones"] * cleaning.remove_tones + ["bursts"] * cleaning.remove_bursts
    given: dict[str, str | int | float | None] = {
        "estimatr": method.estimator,
        "sigma": method.sigma,
        "bits": method.bits,
        "threshld": method.threshold,
        "recstep": method.recorded_step,
        "sigmawin": str(sigma_window) if sigma_window else None,
        "removed": ",".join(removed),
    }
    return {name: value for name, value in given.items() if value}


class Correlator(Enum):
    """The correlator from which a job's ρ, its errors and its tests come."""

    ZERO_LAG = auto()
    """Count tables, for a delay of whole samples at zero phase. They allow every estimator."""
    LAGS = auto()
    """Products at many lags along the delay model, averaged over the band."""
    SPECTRA = auto()
    """Transforms, which give a cross spectrum and both power spectra."""


@dataclass(frozen=True)
class CorrelatorConfig:
    """The settings by which every chunk of a job is correlated."""

    layout: AccumulatorLayout
    codings: tuple[Coding, Coding]
    correlator: Correlator
    method: EstimationMethod
    sigma_window: SigmaWindow
    cleaning: CleaningSettings
    band: Band
    wants_imaginary_part: bool
    """True for complex samples, and under any delay model, even one of zero delay."""
    bytes_per_sample: float
    recorded_bytes_per_sample: float
    """The same for all of the recordings' streams, whether they are in use or not."""
    expected_length: int
    """The job's length in samples, or 0 if that is not known."""
    weighs_every_integration: bool = False
    """True to keep power-weighted sums of steady integrations too, as saved counts need.

    Their integrations may be joined later.
    """
    n_history_bins: int = 0
    """The number of time bins in which a fringe search follows the phase of an integration."""
    search_cells_per_sample: float = 0
    """The cells of a fringe search's plane per sample, which add to the cost of a job."""
    pair_bands: tuple[PairBand, ...] = ()
    """The band of each pair, or none if all are whole and alike in x and y."""

    def passband_of(self, pair: int) -> Band | None:
        """Return the part of the band to which a pair is filtered. A spectrum needs no filter."""
        is_filtered = self.pair_bands and not self.layout.n_points
        return self.pair_bands[pair].passband if is_filtered else None

    def conversion_of(self, pair: int) -> Conversion | None:
        """Return how a pair's wider stream is converted, or None if x and y are sampled alike."""
        return self.pair_bands[pair].conversion if self.pair_bands else None

    @property
    def filter_reach(self) -> int:
        """The samples on either side that the filters for lines and passbands take in."""
        if self.pair_bands:
            return MAX_RESOLUTION // 2
        return fft_size_for(self.chunk_length) // 2 * self.cleaning.remove_tones

    @property
    def sums_lags(self) -> bool:
        """True if products are summed at many lags.

        Beside the zero-lag correlator they are for Im ρ of real samples, which no table holds.
        """
        lacks_imaginary_part = self.wants_imaginary_part and not self.band.is_complex
        return self.correlator is not Correlator.ZERO_LAG or lacks_imaginary_part

    def for_pairs(self, chosen: range) -> "CorrelatorConfig":
        """Return the configuration for some successive pairs alone."""
        layout = replace(self.layout, grid=self.layout.grid.for_pairs(chosen))
        return replace(self, layout=layout, pair_bands=self.pair_bands[chosen.start : chosen.stop])

    @property
    def halo(self) -> int:
        """The number of samples past each end of a chunk that lags and filters use."""
        return (self.filter_reach + 2 * N_LAGS) * self.sums_lags

    def is_compiled(self, reached: int) -> bool:
        """Return True if a job that has reached this position is worth compiling kernels for."""
        return worth_compiling(self._cost_of(max(self.expected_length, reached)))

    @property
    def is_worth_processes(self) -> bool:
        """True if the job is long enough for each of several workers to load its own kernels."""
        return worth_compiling(self._cost_of(self.expected_length) / _PROCESS_COST)

    def _cost_of(self, n_samples: int) -> float:
        """Return the work of so many samples, in the table entries of `when_to_compile`."""
        n_entries = n_samples * len(self.layout.grid.pairs) * self.layout.table_shape[0]
        return n_entries * (LAG_COST + self.search_cells_per_sample if self.sums_lags else 1)

    @property
    def n_joined_chunks(self) -> int:
        """The number of an integration's chunks that are joined, as the *sections* of a long one.

        That is for plain counting alone, where no ρ depends on the length of a chunk.
        """
        is_plain = not (
            self.sums_lags or self.cleaning.remove_bursts or self.sigma_window.n_samples
        )
        if not is_plain or self.chunk_length < MAX_CHUNK_SAMPLES:
            return 1
        n_bytes = MAX_CHUNK_SAMPLES * self.recorded_bytes_per_sample
        return max(min(int(_MAX_JOINED_BYTES / n_bytes), _MAX_JOINED_CHUNKS), 1)

    @property
    def chunk_length(self) -> int:
        """The most samples in one chunk, which is a batch or an equal part of one.

        Lines, bursts and classes of power are found chunk by chunk. So the length follows from the
        options alone, and not from the pairs, the workers or a pipe, unless memory forbids.
        """
        layout, integration_length = self.layout, self.layout.grid.integration_length
        per_sigma = self.sigma_window.n_integrations
        lengths = [
            MAX_CHUNK_SAMPLES,
            MAX_CHUNK_BYTES / self.bytes_per_sample,
            layout.integrations_per_batch(per_sigma) * integration_length,
        ]
        if layout.fold:
            lengths.append(float(_MAX_BINS_PER_CHUNK * layout.fold.bin_length))
        if self.sigma_window.n_samples:
            lengths.append(_MAX_BINS_PER_CHUNK * self.sigma_window.block_length)
        length = max(int(min(lengths)), 1, min(16 * layout.n_points, integration_length))
        # Levels that are held over several integrations are pooled within a chunk.
        held = per_sigma * integration_length
        return length // held * held if length >= held else length


def configure_correlator(
    observation: Observation, reporter: Reporter, n_points: int = 0, is_search: bool = False
) -> CorrelatorConfig:
    """Return the configuration for an observation, with spectra of `n_points` unless that is 0."""
    request, layout = observation.request, accumulator_layout_of(observation, n_points)
    x, y, cleaning = observation.x.coding, observation.y.coding, request.cleaning
    method = choose_method(request.estimating, layout.table_shape[1:])
    sigma_window = choose_sigma_window(request.estimating, layout, reporter)
    if min(x.bits, y.bits) == 1 and (
        cleaning.remove_bursts or request.folding or sigma_window.n_samples
    ):
        reporter.note("1-bit samples do not show their power, so its changes cannot be followed.")
    if is_search:  # tones that both stations have would pass for a fringe
        cleaning = replace(cleaning, remove_tones=not cleaning.keep_tones)
    has_model = observation.has_model or is_search
    # Each class of power needs both parts of ρ from one correlator.
    weighs_quadrature = has_model and sigma_window.n_samples and not x.is_complex
    bands = tuple(observation.pair_bands or ())
    is_filtered = cleaning.remove_tones or any(own.passband or own.conversion for own in bands)
    if bands and sigma_window.n_samples:
        raise UsageError(
            "a --sigma-window shorter than the integration follows the power of the whole band, "
            "and so cannot serve for a part of it. Use --fold, or a shorter --integration."
        )
    correlator = Correlator.ZERO_LAG
    if n_points:
        correlator = Correlator.SPECTRA
    elif is_search or is_filtered or weighs_quadrature or not _is_aligned(observation):
        correlator = Correlator.LAGS
    # At zero lag it makes no difference where a complex band lies.
    plain_band = COMPLEX["centre"] if x.is_complex else REAL
    return CorrelatorConfig(
        layout=layout,
        codings=(x, y),
        correlator=correlator,
        method=_method_for_lags(method) if correlator is Correlator.LAGS else method,
        sigma_window=sigma_window,
        cleaning=cleaning,
        band=observation.band if has_model or n_points or bands else plain_band,
        wants_imaginary_part=has_model or x.is_complex,
        bytes_per_sample=observation.bytes_per_sample,
        recorded_bytes_per_sample=sum(
            len(own.description.thread_ids) * own.description.thread_bits / 8
            for own in observation.recordings
        ),
        expected_length=observation.expected_length or 0,
        pair_bands=bands,
    )


def _is_aligned(observation: Observation) -> bool:
    """Return True if every delay is a whole number of samples and the phase is zero throughout."""

    def is_aligned(polynomial: DelayPolynomial) -> bool:
        turns = polynomial.turns_at(0.0)
        off = max(abs(polynomial.delay - round(polynomial.delay)), abs(turns - round(turns)))
        return off < 1e-7 and not (polynomial.conjugate or polynomial.rotates or polynomial.drifts)

    polynomials = observation.delay_model.polynomials(0, 1)
    return not observation.has_geometry and all(map(is_aligned, polynomials))


def _method_for_lags(method: EstimationMethod) -> EstimationMethod:
    """Return the method with Van Vleck's estimator in place of any that needs count tables.

    Lags alone give only that estimate. With fitted levels, r_q is the same.
    """
    needs_tables = method.estimator == "mle" or (method.estimator, method.sigma) == ("rq", "known")
    return replace(method, estimator="vanvleck") if needs_tables else method
