"""Align a request's recordings to the sample, under its model.

The samples that two recordings have in common.
"""

from fractions import Fraction
from math import ceil

import numpy as np

from qcorr_cli import timescale
from qcorr_cli.arrays import IntArray
from qcorr_cli.delay.polynomials import given_sky_freqs, tune
from qcorr_cli.errors import QcorrError, UsageError
from qcorr_cli.frequency_band import REAL
from qcorr_cli.observation.course import DelayModel, route_by_hand
from qcorr_cli.observation.inputs import Inputs, notes_on, open_inputs
from qcorr_cli.observation.integrations import (
    ENDLESS,
    IntegrationGrid,
    start_offset,
    start_time,
    whole_samples,
)
from qcorr_cli.observation.itinerary import Itinerary
from qcorr_cli.observation.observation import Observation
from qcorr_cli.observation.overlap import common_samples, overlap, stamp_lag, thread_pairs
from qcorr_cli.observation.route import Route, route_by_positions
from qcorr_cli.observation.sidebands import header_sky_freqs, note_sidebands
from qcorr_cli.reporter import Reporter
from qcorr_cli.request import Length, ManualDelay, Request, Selection

__all__ = ["Observation", "observe"]

_MAX_HELD_BYTES = 1 << 27


def observe(request: Request, reporter: Reporter, max_delay: Fraction = Fraction(0)) -> Observation:
    """`max_delay` is how far from the model, in seconds, y may be shifted to meet x."""
    selection, sides = request.selection, open_inputs(request, reporter)
    x, y, rate = sides.descriptions[0], sides.descriptions[-1], sides.sample_rate
    pairs = sides.pairs(selection.pairs, reporter)
    lag = stamp_lag(x, y, rate)

    def time_of(sample: int) -> Fraction:
        return x.epoch + (sample / rate if rate else 0)

    reference = max(min(x.starts), min(y.starts) - lag)
    threads = thread_pairs(pairs, x, y)
    route = _route(request, sides, pairs, time_of(reference), reporter)
    wanted_time = start_time(sides.descriptions, selection.start)
    has_geometry = bool(route.leg_at(wanted_time).views)
    by_hand = (request.model or ManualDelay()).delay
    delay = Fraction(route.delay_at(wanted_time)) if has_geometry else by_hand
    shifts = [round((delay + sign * max_delay) * (rate or 0)) for sign in (-1, 1)]
    first, last = common_samples(x, y, threads, lag, shifts)
    n_common = None if last is None else last - first
    skipped, limit = _stretch(selection, time_of(first), rate, n_common, reporter)
    zero = first + skipped
    route.visit(time_of(zero))
    if has_geometry and not overlap(x, y, threads, lag, shifts):
        raise QcorrError(
            f"the recordings are too short to hold the same signal: y gets it "
            f"{abs(float(delay)) * 1000:.6g} ms {'later' if delay > 0 else 'earlier'} than x. "
            "Give longer ones, and check --stations."
        )

    integration_length = whole_samples(
        selection.integration or Length(Fraction(1)), "--integration", rate, reporter
    )
    _note_inputs(sides, None if selection.duration else n_common, reporter)
    if not rate:
        whole = "it is one integration, " * (integration_length == ENDLESS)
        reporter.note(
            f"{x.name} is too short to show its sample rate, so {whole}`time` is only the whole "
            "second and `duration` is empty. Give --sample-rate for true times."
        )
    grid = IntegrationGrid(time_of(zero), rate, integration_length, pairs)
    expected = None if last is None else min(last - zero, limit)
    if isinstance(route, Itinerary):
        grid = _labelled(grid, route)
        route.note_if_outside(time_of(zero + (expected or 1) - 1))
    end = min(max(x.stops) - zero, limit) if x.stops else limit
    delay_model = DelayModel(route, rate, zero - reference, end)
    has_model = request.model is not None or has_geometry
    observation = Observation(
        sides.recordings,
        grid,
        (zero, zero + lag),
        zero - reference,
        limit,
        expected,
        sides,
        delay_model,
        has_model,
        request,
    )
    held_bytes = abs(delay_model.shift_at(0)) * observation.bytes_per_sample
    if observation.is_piped and len(sides.recordings) == 1 and held_bytes > _MAX_HELD_BYTES:
        raise UsageError("that delay is too long to hold from a pipe. Name the file.")
    return observation


def _route(
    request: Request, sides: Inputs, pairs: IntArray, reference: Fraction, reporter: Reporter
) -> Route:
    if sides.booking and sides.scan:
        return Itinerary(
            sides.booking, sides.streams_in, pairs, request.model, reference, sides.scan
        )
    model, geometry, rate = request.model or ManualDelay(), request.geometry, sides.sample_rate
    # Without a model the band changes nothing, and is left unsettled.
    band = sides.facts.band if request.model or geometry else REAL
    stated = header_sky_freqs(sides, pairs) if geometry and not model.sky_freqs else None
    if stated:
        reporter.note("the sky frequencies are those in the headers. See --sky-freq.")
    elif len(model.sky_freqs) < 2:
        note_sidebands(sides, pairs, reporter)
    if geometry is None:
        route = route_by_hand(model, len(pairs), rate, band, reference)
    elif rate:
        sky_freqs = stated or given_sky_freqs(model, len(pairs))
        tunings = tune(sky_freqs, model.fringe_rate, rate, band, reference)
        route = route_by_positions(geometry, model, tunings, reference, reporter)
    else:
        raise UsageError("a model needs the sample rate. Give --sample-rate.")
    drifts = geometry or model.rate or model.accel
    if drifts and not (stated or model.sky_freqs or model.fringe_rate):
        reporter.note("the delay drifts, but without --sky-freq its fringe is not stopped.")
    return route


def _stretch(
    selection: Selection,
    first_time: Fraction,
    rate: Fraction | None,
    n_common: int | None,
    reporter: Reporter,
) -> tuple[int, int]:
    """How many of the common samples --start skips, and how many --duration takes."""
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


def _note_inputs(sides: Inputs, n_common: int | None, reporter: Reporter) -> None:
    for note in dict.fromkeys(note for each in sides.recordings for note in notes_on(each)):
        reporter.note(note)
    rate = sides.sample_rate
    if len(sides.recordings) == 2 and rate and n_common:
        longer = max(max(side.stops or [0]) - min(side.starts) for side in sides.descriptions)
        if n_common < longer / 2:
            reporter.note(
                f"the recordings overlap for only {float(n_common / rate):.6g} s of "
                f"{float(longer / rate):.6g} s."
            )


def _labelled(grid: IntegrationGrid, route: Itinerary) -> IntegrationGrid:
    """With the columns that a schedule brings."""
    labels = {
        "sky_freq": np.array([x for x, _ in route.sky_freqs], float),
        "polarization": np.array(route.polarizations),
    }
    retunings = [
        (min(ceil((time - grid.start_time) * (grid.sample_rate or 1)), ENDLESS), sky_freqs)
        for time, sky_freqs in route.retunings()
    ]
    return IntegrationGrid(
        grid.start_time, grid.sample_rate, grid.integration_length, grid.pairs, labels, retunings
    )
