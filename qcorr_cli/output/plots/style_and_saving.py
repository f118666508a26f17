"""Provide what all pictures share: their text settings, the units of their axes, and saving."""

import io
import warnings
from collections.abc import Iterable
from contextlib import closing
from itertools import chain
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure

from qcorr_cli.array_helpers import RealArray
from qcorr_cli.errors import UsageError
from qcorr_cli.output.destination import Sink
from qcorr_cli.output.number_formatting import printable

PHASE_AXIS: dict[str, Any] = {"ylim": (-195, 195), "yticks": range(-180, 181, 90)}
"""The limits and ticks of an axis of phase, in degrees."""


def plain_text() -> Any:
    """Return a decorator or context in which `$` and `\\` are letters, despite any matplotlibrc."""
    return matplotlib.rc_context(
        {
            "text.parse_math": False,
            "text.usetex": False,
            "axes.formatter.use_mathtext": False,
            "axes.formatter.useoffset": False,
        }
    )


def shortened(text: str, max_length: int) -> str:
    """Return the text made printable, and cut to at most `max_length` letters."""
    text = printable(text)
    return text if len(text) <= max_length else text[: max_length - 1] + "…"


def time_unit(seconds: RealArray | float) -> tuple[float, str]:
    """Return the size in seconds and the name of a unit that suits the largest of these times."""
    return _choose_unit(seconds, {1.0: "s", 1e-3: "ms", 1e-6: "µs", 1e-9: "ns"})


def delay_unit(seconds: RealArray | float) -> tuple[float, str]:
    """Return the size in seconds and the name of a unit for delays. VLBI gives long ones in µs."""
    return _choose_unit(seconds, {1e-6: "µs", 1e-9: "ns"})


def frequency_unit(frequencies: RealArray) -> tuple[float, str]:
    """Return the size in Hz and the name of a unit that suits the largest of these frequencies."""
    return _choose_unit(frequencies, {1e6: "MHz", 1e3: "kHz", 1.0: "Hz"})


def _choose_unit(values: RealArray | float, names: dict[float, str]) -> tuple[float, str]:
    largest = np.max(np.abs(values), where=np.isfinite(values), initial=0)
    size = next((size for size in names if largest >= size), min(names))
    return size, names[size]


def picture_type(name: str) -> str:
    """Return `png`, `pdf` or `svg` from the file's name, and refuse any other."""
    suffix = Path(name).suffix.lower().lstrip(".")
    if suffix not in ("png", "pdf", "svg"):
        raise UsageError(f"cannot tell the type of {name}. End it in .png, .pdf or .svg.")
    return suffix


@plain_text()
def save(figure: Figure, name: str, further_pages: Iterable[Figure] = ()) -> None:
    """Save a figure as the file `name`, which is not touched until the picture is whole.

    Only a PDF takes `further_pages`.
    """
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a file name may hold letters that the font lacks
        if picture_type(name) == "pdf":
            with PdfPages(image) as document:
                for page in chain([figure], further_pages):
                    document.savefig(page, dpi=page.dpi)
        else:
            figure.savefig(image, format=picture_type(name), dpi=figure.dpi)
    with closing(Sink(name)) as sink:
        sink.append(image.getvalue())
