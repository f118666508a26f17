"""How a job measures its spans: all that a worker needs to know. Small and picklable."""

from dataclasses import dataclass, replace

from qcorr_cli.compiling import LAG_COST, worth_compiling
from qcorr_cli.delay.band import COMPLEX, REAL, Band
from qcorr_cli.delay.track import Track
from qcorr_cli.lags.counted import N_LAGS
from qcorr_cli.lags.tones import resolution_for
from qcorr_cli.measuring import tally as tallies
from qcorr_cli.measuring.method import SigmaWindow, choose_method, choose_sigma_window
from qcorr_cli.measuring.tally import Tally, tally_of
from qcorr_cli.observation.observation import Observation
from qcorr_cli.recording.blocks import Coding
from qcorr_cli.reporter import Reporter
from qcorr_cli.request import Cleaning
from qcorr_cli.stats.sampler import Method

LAG_SPAN_SAMPLES = 1 << 24
"""Summing so many takes ten times as long as the Python round it."""
_PREVIEW_BYTES = 32 << 20
_MOST_STRETCHES = 1 << 15
"""Of --fold or a short --sigma-window, in one span."""
_PREVIEW_VALUES = 1 << 23
"""Of all streams together. Their spectra take about a fifth of a second."""
_PREVIEW_SAMPLES = 4096, 1 << 22


@dataclass(frozen=True)
class Recipe:
    tally: Tally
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
        return bool(self.tally.n_points) or not has_all_in_tables

    @property
    def may_need_lags(self) -> bool:
        return self.needs_lags or self.cleaning.remove_tones

    @property
    def halo(self) -> int:
        """How far past a span's ends its samples are used."""
        settling = resolution_for(self.preview_length) // 2 * self.cleaning.remove_tones
        return (settling + 2 * N_LAGS) * self.may_need_lags

    def is_compiled(self, reached: int) -> bool:
        n_tables = len(self.tally.grid.pairs) * self.tally.table_shape[0]
        n_entries = max(self.expected_length, reached) * n_tables
        return worth_compiling(
            n_entries * (LAG_COST + self.search_cells if self.may_need_lags else 1)
        )

    def span_length(self, is_piped: bool) -> int:
        tally, row_length = self.tally, self.tally.grid.row_length
        n_bytes = tallies.SPAN_BYTES // (2 if is_piped else 1)  # a pipe's are held whole
        lengths = [n_bytes / self.bytes_per_sample, tally.rows_that_fit() * row_length]
        if is_piped:
            lengths.append(tally.rows_per_window() * row_length)
        if self.may_need_lags:
            lengths.append(LAG_SPAN_SAMPLES)
        if tally.fold:
            lengths.append(float(_MOST_STRETCHES * tally.fold.bin_length))
        if self.sigma_window.n_samples:
            lengths.append(_MOST_STRETCHES * self.sigma_window.block_length)
        length = max(int(min(lengths)), 1, min(16 * tally.n_points, row_length))
        # Levels that are held over several rows are pooled within a span.
        held = self.sigma_window.n_rows * row_length
        return length // held * held if self.may_need_lags and length >= held else length


def make_recipe(observation: Observation, reporter: Reporter, n_points: int = 0) -> Recipe:
    request, tally = observation.request, tally_of(observation, n_points)
    x, y = observation.x.coding, observation.y.coding
    # At zero lag it makes no difference where a complex band lies.
    plain_band = COMPLEX["centre"] if x.is_complex else REAL
    tracks = observation.course.tracks(0, 1)
    is_still = not observation.has_geometry and not any(t.rotates or t.drifts for t in tracks)
    recipe = Recipe(
        tally=tally,
        codings=(x, y),
        method=choose_method(request.estimating, tally.table_shape[1:]),
        sigma_window=choose_sigma_window(request.estimating, tally, reporter),
        cleaning=request.cleaning,
        band=observation.band if observation.has_model or n_points else plain_band,
        has_model=observation.has_model,
        is_still=is_still,
        is_aligned=is_still and all(map(_is_aligned, tracks)),
        bytes_per_sample=observation.bytes_per_sample,
        expected_length=observation.expected_length or 0,
        preview_length=_preview_length(observation),
    )
    if min(x.bits, y.bits) == 1 and (
        request.cleaning.remove_bursts or request.folding or recipe.sigma_window.n_samples
    ):
        reporter.note("1-bit samples do not show their power, so its changes cannot be followed.")
    if recipe.is_still and not (recipe.sigma_window.n_samples and recipe.may_need_lags):
        return recipe
    return replace(recipe, method=_for_lags(recipe.method))


def _is_aligned(track: Track) -> bool:
    turns = track.turns_at(0.0)
    off = max(abs(track.delay - round(track.delay)), abs(turns - round(turns)))
    return off < 1e-7 and not track.conjugate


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
