"""Choose the picture for a stored result, and give it a title."""

from pathlib import Path

from matplotlib.figure import Figure

from qcorr_cli.output.plots.canvas import plain_text, shortened
from qcorr_cli.output.plots.profile import draw_profile
from qcorr_cli.output.plots.series import draw_series
from qcorr_cli.output.plots.spectrum import draw_spectrum
from qcorr_cli.output.reading import StoredResult


@plain_text()
def draw_result(result: StoredResult, name: str) -> Figure:
    """`name` is the result's file."""
    draw = draw_profile if "bin" in result.columns else draw_series
    return (draw_spectrum if result.kind == "spectrum" else draw)(result, _title(result, name))


def _title(result: StoredResult, name: str) -> str:
    """Stations, source and time over the file's name. Plain CSV knows only the time."""
    header = result.header
    stations = [
        shortened(str(header.get(f"station{side}") or Path(str(header[f"input{side}"])).name), 22)
        for side in (1, 2)
        if f"station{side}" in header or f"input{side}" in header
    ]
    source = shortened(str(header.get("source", "")), 20)
    subject = ", ".join(filter(None, [" × ".join(stations), source, f"{result.start} UTC"]))
    file = "standard input" if name == "-" else shortened(Path(name).name, 36)
    return f"{subject}\n{file}" + " (cut short)" * (not result.is_complete)
