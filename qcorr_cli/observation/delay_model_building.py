"""Build the delay model that a request asks for: by hand, from positions, or from a schedule.

`correlate`, `spectrum`, `fringe` and `simulate` all get their model here, so the simulator delays a
signal by just what the correlator takes out. To add a kind of delay, such as that of a near-field
source, implement `StationDelay` and choose it in `build_delay_model`.
"""

from dataclasses import replace
from fractions import Fraction
from functools import partial
from math import degrees

from qcorr_cli.delay.delay_phase_polynomial import DelayPolynomial
from qcorr_cli.delay.earth_orientation import EarthOrientation, orientation_for_baseline
from qcorr_cli.delay.geometry import GeometricDelay, Source
from qcorr_cli.delay.model import DelayModel, ScanModel
from qcorr_cli.delay.mount_and_troposphere import Site
from qcorr_cli.delay.sideband_tuning import given_sky_freqs, tuning_polynomials
from qcorr_cli.delay.station_and_baseline_delays import ClockPolynomial, StationDelay
from qcorr_cli.errors import UsageError
from qcorr_cli.job_request import Geometry, ManualDelay
from qcorr_cli.notes_and_progress import Reporter
from qcorr_cli.observation.common_band import PairBand
from qcorr_cli.observation.scheduled_scans import ScheduledScans
from qcorr_cli.sampled_band import Band


def build_delay_model(
    manual: ManualDelay,
    geometry: Geometry | None,
    scans: ScheduledScans | None,
    n_pairs: int,
    sample_rate: Fraction | None,
    band: Band,
    reference: Fraction,
    reporter: Reporter,
    bands: list[PairBand] | None = None,
) -> DelayModel:
    """Return the delay model, with position 0 at the time `reference`.

    It follows `scans` if there is a schedule, and otherwise the positions and source in `geometry`.
    `manual` corrects either, and without them it is the whole model. Without a schedule, `bands`
    give the sky frequencies if they are not simply those of `manual`.
    """

    def station_delay(site: Site, source: Source, orientation: EarthOrientation) -> StationDelay:
        """Choose how the delay from a source to a site is computed."""
        return GeometricDelay(site, source, orientation, reference)

    model_rate = sample_rate or Fraction(1)
    if scans:
        build = partial(scans.scan_model, reference=reference, station_delay=station_delay)
        return DelayModel(reference, model_rate, build, scans.changes, scans.note_use)

    if sample_rate:
        sky_freqs = [own.sky_freqs for own in bands] if bands else given_sky_freqs(manual, n_pairs)
        tunings = tuning_polynomials(sky_freqs, manual.fringe_rate, sample_rate, band, reference)
    # A single --sky-freq turns no phase while the delay is zero, so it alone needs no rate.
    elif geometry or replace(manual, sky_freqs=manual.sky_freqs[1:]) != ManualDelay():
        raise UsageError("a model needs the sample rate. Give --sample-rate.")
    else:
        tunings = [DelayPolynomial()] * n_pairs

    if geometry:
        source, sites = _source_and_sites(geometry)
        orientation = orientation_for_baseline(sites, reference, reporter)
        delays = [station_delay(site, source, orientation) for site in sites]
        perfect_clocks = [ClockPolynomial()] * 2
        scan_model = ScanModel.geometric(source.name, delays, perfect_clocks, manual, tunings)
    else:
        scan_model = ScanModel.by_hand(manual, tunings)
    return DelayModel(reference, model_rate, lambda time: scan_model)


def _source_and_sites(geometry: Geometry) -> tuple[Source, list[Site]]:
    """Return what --source and --position give. The source is named by its position in degrees."""
    assert geometry.source
    right_ascension, declination = geometry.source
    name = f"{degrees(right_ascension):.9f} {degrees(declination):+.9f}"
    sites = [Site(side, itrf) for side, itrf in zip("xy", geometry.positions, strict=True)]
    return Source(name, right_ascension, declination), sites
