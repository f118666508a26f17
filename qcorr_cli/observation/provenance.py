"""What a result records of its observation, by FITS keyword."""

from qcorr_cli import __version__
from qcorr_cli.observation.sides import Sides
from qcorr_cli.request import Model, Request

Provenance = dict[str, str | int | float]


def provenance_of(sides: Sides, request: Request, source: str | None) -> Provenance:
    """The inputs, the model and the geometry."""
    found: Provenance = {"creator": f"qcorr {__version__}"}
    for number, description in enumerate(sides.descriptions, 1):
        found[f"input{number}"] = description.name
        found[f"format{number}"] = description.format_string or description.format
        station = sides.booking.stations[number - 1].name if sides.booking else description.station
        if station:
            found[f"station{number}"] = station
    if sides.sample_rate:
        found["samprate"] = float(sides.sample_rate)
    if sides.facts.band_zero:
        found["bandzero"] = sides.facts.band_zero
    model = request.model or Model()
    terms = {
        "delay": model.delay,
        "delayrat": model.rate,
        "delayacc": model.accel,
        "fringrat": model.fringe_rate,
    }
    found |= {name: float(value) for name, value in terms.items() if value}
    for number, listed in enumerate(model.sky_freqs, 1):
        found[f"skyfreq{number}"] = ",".join(f"{float(value):.15g}" for value in listed)
    if source:
        found["source"] = source
    if geometry := request.geometry:
        if geometry.vex:
            found["vexfile"] = str(geometry.vex)
        for number, order in enumerate(geometry.channel_orders, 1):
            found[f"chorder{number}"] = ",".join(order)
        for number, position in enumerate(geometry.positions, 1):
            found[f"itrf{number}"] = ",".join(f"{value:.4f}" for value in position)
    return found
