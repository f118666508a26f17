"""Align a request's recordings to the sample under its delay model, and select the part asked for.

`correlate`, `spectrum` and `fringe` all begin with `observe`.
"""

from dataclasses import replace
from fractions import Fraction
from math import ceil, floor

import numpy as np

from qcorr_cli import timescale
from qcorr_cli.array_helpers import IntArray
from qcorr_cli.delay.model import DelayModel
from qcorr_cli.delay.sideband_tuning import are_tuned_alike, given_sky_freqs
from qcorr_cli.errors import QcorrError, UsageError
from qcorr_cli.job_request import ENDLESS, Length, ManualDelay, Request, Selection
from qcorr_cli.notes_and_progress import Reporter
from qcorr_cli.observation.common_band import BandPlanner, PairBand
from qcorr_cli.observation.common_time_range import (
    common_samples,
    overlap,
    sample_number_offset,
    thread_pairs,
)
from qcorr_cli.observation.delay_model_building import build_delay_model
from qcorr_cli.observation.header_frequencies import header_sky_freqs, note_sidebands
from qcorr_cli.observation.input_opening import Inputs, open_inputs, opening_notes
from qcorr_cli.observation.integration_grid import (
    BandCuts,
    IntegrationGrid,
    start_offset,
    start_time,
    whole_samples,
)
from qcorr_cli.observation.observation import Observation
from qcorr_cli.observation.scheduled_scans import ScheduledScans
from qcorr_cli.sampled_band import REAL, Band
from qcorr_cli.unit_formatting import hertz

_MAX_HELD_BYTES = 1 << 27
"""The most data that a single pipe may hold in memory to bridge the delay between x and y."""


def observe(request: Request, reporter: Reporter, max_delay: Fraction = Fraction(0)) -> Observation:
    """Open a request's recordings, and settle their pairs, delay model and integrations.

    `max_delay` is how far from the model, in seconds, a fringe search may shift y to meet x.
    """
    selection, inputs = request.selection, open_inputs(request, reporter)
    x, y, rate = inputs.descriptions[0], inputs.descriptions[-1], inputs.sample_rate
    pairs = inputs.pairs(selection, reporter)
    y_offset = sample_number_offset(x, y, rate)

    def time_of(sample: int) -> Fraction:
        return x.epoch + (sample / rate if rate else 0)

    # The model counts from the start of the later recording, which no option moves.
    reference = max(min(x.starts), min(y.starts) - y_offset)
    threads = thread_pairs(pairs, x, y)
    scans = inputs.scans(pairs, request)
    delay_model, bands = _delay_model(request, inputs, scans, pairs, time_of(reference), reporter)
    wanted_time = start_time(inputs.descriptions, selection.start)
    has_geometry = delay_model.scan_model_at(wanted_time).has_geometry
    by_hand = (request.model or ManualDelay()).delay
    delay = Fraction(delay_model.delay_seconds_at(wanted_time)) if has_geometry else by_hand
    shifts = [round((delay + sign * max_delay) * (rate or 0)) for sign in (-1, 1)]
    first, last = common_samples(x, y, threads, y_offset, shifts)
    n_common = None if last is None else last - first
    skipped, limit = _selected_samples(selection, time_of(first), rate, n_common, reporter)
    x_origin = first + skipped
    delay_model.check_usable(time_of(x_origin))
    if has_geometry and not overlap(x, y, threads, y_offset, shifts):
        raise QcorrError(
            f"the recordings are too short to hold the same signal: y gets it "
            f"{abs(float(delay)) * 1000:.6g} ms {'later' if delay > 0 else 'earlier'} than x. "
            f"Give longer ones, and check {'the unit of --delay' if by_hand else '--stations'}."
        )

    integration_length = whole_samples(
        selection.integration or Length(Fraction(1)), "--integration", rate, reporter
    )
    _note_inputs(inputs, None if selection.duration else n_common, reporter)
    if not rate:
        one_integration = "it is one integration, " * (integration_length == ENDLESS)
        reporter.note(
            f"{x.name} is too short to show its sample rate, so {one_integration}`time` is only "
            "the whole second and `duration` is empty. Give --sample-rate for true times."
        )
    grid = IntegrationGrid(time_of(x_origin), rate, integration_length, pairs)
    expected = None if last is None else min(last - x_origin, limit)
    if scans:
        grid = _with_schedule_columns(grid, scans)
        scans.note_if_outside(time_of(x_origin + (expected or 1) - 1))
    if bands:
        since_second = time_of(x_origin) - floor(time_of(reference))
        grid, bands = _with_bands(grid, bands, inputs, since_second)
        widest = max(own.width for own in bands)
        if selection.band and widest < selection.band[1] - selection.band[0]:
            reporter.note(f"--band reaches beyond the channels, and keeps at most {hertz(widest)}.")
    end = min(max(x.stops) - x_origin, limit) if x.stops else limit
    delay_model = delay_model.for_selection(x_origin - reference, end)
    observation = Observation(
        recordings=inputs.recordings,
        grid=grid,
        origins=(x_origin, x_origin + y_offset),
        skipped=x_origin - reference,
        limit=limit,
        expected_length=expected,
        inputs=inputs,
        scans=scans,
        delay_model=delay_model,
        has_model=request.model is not None or has_geometry,
        request=request,
        pair_bands=bands,
    )
    held_bytes = abs(delay_model.shift_at(0)) * observation.bytes_per_sample
    if observation.is_piped and len(inputs.recordings) == 1 and held_bytes > _MAX_HELD_BYTES:
        raise UsageError("that delay is too long to hold from a pipe. Name the file.")
    return observation


def _delay_model(
    request: Request,
    inputs: Inputs,
    scans: ScheduledScans | None,
    pairs: IntArray,
    reference: Fraction,
    reporter: Reporter,
) -> tuple[DelayModel, list[PairBand] | None]:
    """Build the request's delay model, and the pairs' bands unless all are whole and alike.

    Without a schedule, headers may give sky frequencies.
    """
    manual, geometry = request.model or ManualDelay(), request.geometry
    # Without a model the band changes nothing, and is left unsettled.
    band = inputs.stream_properties.band if request.model or geometry else REAL
    if not scans:
        stated = header_sky_freqs(inputs, pairs) if geometry and not manual.sky_freqs else None
        if stated:
            reporter.note("the sky frequencies are those in the headers. See --sky-freq.")
            manual = replace(manual, sky_freqs=tuple(zip(*stated, strict=True)))
        elif len(manual.sky_freqs) < 2 and not inputs.are_unequal:
            note_sidebands(inputs, pairs, reporter)
    bands = scans.bands if scans else _bands_by_hand(request, inputs, pairs, manual, band)
    delay_model = build_delay_model(
        manual, geometry, scans, len(pairs), inputs.sample_rate, band, reference, reporter, bands
    )
    drifts = geometry or manual.rate or manual.accel
    if drifts and not (scans or manual.sky_freqs or manual.fringe_rate):
        reporter.note("the delay drifts, but without --sky-freq its fringe is not stopped.")
    is_cut = bands and any(own.passband or own.conversion for own in bands)
    return delay_model, bands if is_cut or request.selection.band else None


def _bands_by_hand(
    request: Request, inputs: Inputs, pairs: IntArray, manual: ManualDelay, band: Band
) -> list[PairBand] | None:
    """Return the pairs' bands by --sky-freq and --band, or None if all are whole and alike."""
    wanted, rate = request.selection.band, inputs.sample_rate
    if not rate:
        if wanted:
            raise UsageError("--band needs the sample rate. Give --sample-rate.")
        return None
    sky_freqs = given_sky_freqs(manual, len(pairs))
    if not (wanted or inputs.are_unequal) and are_tuned_alike(sky_freqs, rate, band):
        return None
    streams = inputs.stream_properties.streams
    if inputs.are_unequal and not manual.sky_freqs:
        x, y = (
            f"{description.name} has {'complex' if own[0].band.is_complex else 'real'} samples at "
            f"{hertz(own[0].sample_rate or 0)}"
            for description, own in zip(inputs.descriptions, streams, strict=True)
        )
        raise QcorrError(
            f"the recordings differ in sample rate or kind: {x}, and {y}. Check --format; or give "
            "--vex, or --sky-freq for each, to correlate the band that they share."
        )
    return BandPlanner(inputs.common_rate, wanted).plan(streams, pairs, sky_freqs)


def _with_bands(
    grid: IntegrationGrid, bands: list[PairBand], inputs: Inputs, since_second: Fraction
) -> tuple[IntegrationGrid, list[PairBand]]:
    """Return the grid with the pairs' bandwidths, and the bands with their oscillators' phases.

    Position 0 is `since_second` after the time at which all oscillators are in phase.
    """
    common, widths = inputs.common_rate, np.array([own.width for own in bands], float)
    shares = widths / float(common.sample_rate) / common.band.width
    x_band = inputs.stream_properties.streams[0][0].band
    grid = replace(
        grid,
        pair_labels=grid.pair_labels | {"bandwidth": widths},
        cuts=BandCuts(
            shares, np.array([own.zero for own in bands], float), common.band.width / x_band.width
        ),
    )

    def in_phase(band: PairBand) -> PairBand:
        if not band.conversion:
            return band
        turns = band.conversion.shift * common.sample_rate / common.block_length * since_second
        return replace(band, conversion=replace(band.conversion, phase=float(turns % 1)))

    return grid, list(map(in_phase, bands))


def _selected_samples(
    selection: Selection,
    first_time: Fraction,
    rate: Fraction | None,
    n_common: int | None,
    reporter: Reporter,
) -> tuple[int, int]:
    """Return how many of the common samples --start skips, and how many --duration takes."""
    skipped = start_offset(selection.start, first_time, rate)
    limit = ENDLESS
    if selection.duration is not None:
        limit = whole_samples(selection.duration, "--duration", rate, reporter)
    limit, skipped = limit + min(skipped, 0), max(skipped, 0)
    if limit <= 0 or (n_common is not None and skipped >= n_common):
        extent = f", for {float(n_common / rate):.9g} s" if n_common and rate else ""
        raise QcorrError(
            f"--start {selection.start} selects nothing: the data run from "
            f"{timescale.iso_time(first_time)}{extent}. Choose a time within them."
        )
    return skipped, limit


def _note_inputs(inputs: Inputs, n_common: int | None, reporter: Reporter) -> None:
    """Note what was assumed in opening the recordings, and if they overlap for under half."""
    for note in dict.fromkeys(
        note for recording in inputs.recordings for note in opening_notes(recording)
    ):
        reporter.note(note)
    rate = inputs.sample_rate
    if len(inputs.recordings) == 2 and rate and n_common:
        longer = max(max(side.stops or [0]) - min(side.starts) for side in inputs.descriptions)
        if n_common < longer / 2:
            reporter.note(
                f"the recordings overlap for only {float(n_common / rate):.6g} s of "
                f"{float(longer / rate):.6g} s."
            )


def _with_schedule_columns(grid: IntegrationGrid, scans: ScheduledScans) -> IntegrationGrid:
    """Return the grid with the columns that a schedule brings: sky frequency and polarization."""
    labels = {
        "sky_freq": np.array([band.sky_freq for band in scans.bands], float),
        "polarization": np.array(scans.polarizations),
    }
    retunings = [
        (min(ceil((time - grid.start_time) * (grid.sample_rate or 1)), ENDLESS), sky_freqs)
        for time, sky_freqs in scans.retunings()
    ]
    return replace(grid, pair_labels=labels, retunings=retunings)
