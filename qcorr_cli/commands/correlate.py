"""`qcorr correlate`: ρ per pair and integration."""

from collections.abc import Iterator
from pathlib import Path

from qcorr_cli import __version__
from qcorr_cli.errors import UsageError
from qcorr_cli.execution.runner import start_runner
from qcorr_cli.measuring.counts_reader import SavedCounts
from qcorr_cli.measuring.counts_writer import save_windows
from qcorr_cli.measuring.method import choose_method, method_provenance
from qcorr_cli.measuring.table_estimates import WindowEstimator
from qcorr_cli.measuring.tally import Counts, count_recordings, gather_windows, tally_of
from qcorr_cli.observation.alignment import observe
from qcorr_cli.observation.grid import Grid, whole_samples
from qcorr_cli.output.columns import CORRELATE, Batch, Result
from qcorr_cli.output.fits_units import is_fits
from qcorr_cli.reporter import Reporter
from qcorr_cli.request import Length, Reading, Request


def correlate(request: Request, reporter: Reporter, save_counts: str | None = None) -> Result:
    window_text = request.estimating.sigma_window
    if any(map(is_fits, request.names)):
        if len(request.names) > 1 or request.model or request.reading != Reading():
            raise UsageError(
                "saved counts are already paired and timed. Give the file alone, with no model, "
                "--format, --sample-rate, --ref-time or --signed."
            )
        saved = SavedCounts.open(request.names[0])
        tally, counts = saved.select(request.selection, reporter)
        provenance = {
            "creator": f"qcorr {__version__}",
            **saved.provenance,
            "counts": request.names[0],
        }
        inputs = [Path(request.names[0])]
    elif request.model:
        if save_counts is not None or window_text is not None:
            raise UsageError(
                "--save-counts and --sigma-window work on zero-lag tables, which a model does not "
                "make. Leave out one or the other."
            )
        from qcorr_cli.measuring.band_estimates import correlate_with_model

        return correlate_with_model(request, reporter)
    else:
        observation = observe(request, reporter)
        tally, provenance, inputs = (
            tally_of(observation),
            observation.provenance(),
            observation.paths,
        )

        def counted() -> Iterator[Counts]:
            shared = None if observation.is_piped else inputs
            with start_runner(request.running, shared, reporter) as runner:
                yield from count_recordings(observation, tally, runner, reporter)

        counts = counted()

    method = choose_method(request.estimating, tally.table_shape[1:])
    rows_per_sigma = _rows_per_sigma(window_text, tally.grid, reporter)
    windows = gather_windows(counts, tally, tally.rows_per_window(rows_per_sigma), reporter)
    if save_counts is not None:
        windows = save_windows(windows, tally, provenance, save_counts)
    estimator = WindowEstimator(tally, method, rows_per_sigma)

    def batches() -> Iterator[Batch]:
        try:
            yield from map(estimator.rows, windows)
        finally:
            counts.close()  # type: ignore[attr-defined]

    provenance = provenance | method_provenance(method) | {"complex": tally.table_shape[0] > 1}
    if window_text is not None:
        provenance["sigmawin"] = str(window_text)
    return Result("correlate", CORRELATE, batches(), provenance, tally.grid.start_ns, inputs)


def _rows_per_sigma(text: Length | None, grid: Grid, reporter: Reporter) -> int:
    if text is None:
        return 1
    length = whole_samples(text, "--sigma-window", grid.sample_rate, Reporter())
    if length < grid.row_length:
        raise UsageError("--sigma-window is shorter than --integration. Make it at least as long.")
    n_rows = round(length / grid.row_length)
    if abs(n_rows * grid.row_length / length - 1) > 1e-3:
        reporter.note(f"--sigma-window {text} is rounded to {n_rows} integrations.")
    return n_rows
