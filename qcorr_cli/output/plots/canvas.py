"""What all pictures share: their settings, units and files."""

import io
import warnings
from contextlib import closing
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from qcorr_cli.arrays import RealArray
from qcorr_cli.errors import UsageError
from qcorr_cli.output.csv_tables import printable
from qcorr_cli.output.destination import Sink

PHASE_AXIS: dict[str, Any] = {"ylim": (-195, 195), "yticks": range(-180, 181, 90)}


def plain_text() -> Any:
    """A decorator or context in which `$` and `\\` are letters, whatever a matplotlibrc says."""
    return matplotlib.rc_context(
        {
            "text.parse_math": False,
            "text.usetex": False,
            "axes.formatter.use_mathtext": False,
            "axes.formatter.useoffset": False,
        }
    )


def shortened(text: str, most: int) -> str:
    """Printable, and at most this many letters."""
    text = printable(text)
    return text if len(text) <= most else text[: most - 1] + "…"


def time_unit(seconds: RealArray | float) -> tuple[float, str]:
    """The seconds in a unit that suits the largest of these times, and its name."""
    return _unit(seconds, {1.0: "s", 1e-3: "ms", 1e-6: "µs", 1e-9: "ns"})


def delay_unit(seconds: RealArray | float) -> tuple[float, str]:
    """As `time_unit`, but VLBI gives even long delays in µs."""
    return _unit(seconds, {1e-6: "µs", 1e-9: "ns"})


def frequency_unit(frequencies: RealArray) -> tuple[float, str]:
    """The Hz in a unit that suits the largest of these frequencies, and its name."""
    return _unit(frequencies, {1e6: "MHz", 1e3: "kHz", 1.0: "Hz"})


def _unit(values: RealArray | float, names: dict[float, str]) -> tuple[float, str]:
    largest = np.max(np.abs(values), where=np.isfinite(values), initial=0)
    size = next((size for size in names if largest >= size), min(names))
    return size, names[size]


def picture_type(name: str) -> str:
    """`png`, `pdf` or `svg`, from the file's name."""
    suffix = Path(name).suffix.lower().lstrip(".")
    if suffix not in ("png", "pdf", "svg"):
        raise UsageError(f"cannot tell the type of {name}. End it in .png, .pdf or .svg.")
    return suffix


@plain_text()
def save(figure: Figure, name: str) -> None:
    """The file is not touched until the picture is whole."""
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a file name may hold letters that the font lacks
        figure.savefig(image, format=picture_type(name), dpi=figure.dpi)
    with closing(Sink(name)) as sink:
        sink.append(image.getvalue())
