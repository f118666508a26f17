"""Choose the order of a DADA file's samples from --order, INSTRUMENT or ORDER, as dspsr does."""

import re
from dataclasses import dataclass, replace

import numpy as np

from qcorr_cli.array_helpers import IntArray
from qcorr_cli.errors import QcorrError, UsageError
from qcorr_cli.recording.blocks.array_unpacking import ArrayLayout
from qcorr_cli.recording.blocks.coding_detection import codes_of
from qcorr_cli.recording.formats.dada_guppi_headers import HeaderValues

_MAX_AXIS_LENGTH = 1 << 30
"""The bound on the length of any axis."""
_VOLTAGE_STATES = ("", "NYQUIST", "ANALYTIC")
_ORDER = re.compile(r"([FP]{0,2})T([FP]{0,2})([1-9]\d{0,8})?")
_REFUTING_SIGMAS = 8
"""The standard errors that refute a layout, chosen to allow for samples that depend on each
other."""
_UNREAD_INSTRUMENTS = frozenset(
    "APSR ASP BPSR CPSR CPSR2 EDA GMRT KAT7 KPSR LFAASP LUMP LWA MKBFRO MOPSR PUMA PUMA2 SKA1 "  # noqa: SIM905
    "SPDA1K".split()
)
"""The instruments for which dspsr has a special unpacker, and qcorr has none."""


@dataclass(frozen=True)
class _Instrument:
    """The layout and coding in which one back end records."""

    bits: int
    n_parts: int
    order: str
    is_signed: bool = True


_INSTRUMENTS = {
    "MKBF": _Instrument(8, 2, "PFT256"),
    "MEERKAT": _Instrument(8, 2, "PFT256"),
    "CASPSR": _Instrument(8, 1, "FPT4"),
    "UWB": _Instrument(16, 2, "FPT2048", is_signed=False),
}


def shape_of(keywords: HeaderValues) -> ArrayLayout:
    """Return the layout that a header gives, in baseband's order. Refuse detected data."""
    shape = ArrayLayout(
        keywords.whole("NBIT", -64, 64),
        keywords.whole("NDIM", 1, 4),
        keywords.whole("NPOL", 1, _MAX_AXIS_LENGTH),
        keywords.whole("NCHAN", 1, _MAX_AXIS_LENGTH, 1),
    )
    state, reason = keywords.text("STATE"), None
    if state.upper() not in _VOLTAGE_STATES:
        reason = f"STATE {state[:20]!r}"
    elif shape.n_parts > 2 or (shape.n_polarizations, shape.n_parts) == (4, 1):
        reason = f"NPOL {shape.n_polarizations} and NDIM {shape.n_parts}"
    if reason:
        raise QcorrError(
            f"{keywords.name} holds detected powers, not voltages: its header has {reason}. "
            "Give a baseband recording."
        )
    if (keywords.stated("NANT") or 1) > 1 and set(keywords.text("ORDER")) & set("SA"):
        raise QcorrError(
            f"{keywords.name} holds several antennas in the order "
            f"{keywords.text('ORDER')[:20]!r}, which qcorr does not read. Split it by antenna."
        )
    return shape


def choose_layout(
    keywords: HeaderValues, shape: ArrayLayout, given: str | None, part_bytes: int
) -> tuple[ArrayLayout, bool, list[str]]:
    """Return the layout, whether its codes are usually signed, and notes. `given` is --order."""
    name, instrument = keywords.name, keywords.text("INSTRUMENT")
    known = _INSTRUMENTS.get(instrument.upper())
    is_signed = known.is_signed if known else shape.bits > 2
    notes = []
    if shape.bits < 8 and (given or keywords.text("ORDER") or shape.n_channels > 1):
        notes.append(f"{name}: the first value in each byte is taken to lie in its lowest bits.")
    if given:
        return _given(shape, given, keywords, part_bytes), is_signed, notes

    if known and (known.bits, known.n_parts) == (shape.bits, shape.n_parts):
        layout = _ordered(shape, known.order, 0)
        assert layout
        return layout, is_signed, []
    if known or instrument.upper() in _UNREAD_INSTRUMENTS:
        problem = (
            f"{name}: INSTRUMENT {instrument} has a layout of its own at {shape.bits} bits, which "
            "qcorr does not know."
        )
        if shape.n_streams > 1:
            raise QcorrError(
                f"{problem} If it is a plain order, give that as --order TFP or PFT256."
            )
        notes.append(f"{problem} Its one stream is read in time order; --order T confirms that.")
    if (keywords.stated("NANT") or 1) > 1:
        notes.append(
            f"{name}: NANT is taken to count antennas that were added, not recorded apart."
        )
    if order := keywords.text("ORDER").upper():
        if layout := _ordered(shape, order, _stated_heap(keywords, shape)):
            return layout, is_signed, notes
        if shape.n_streams > 1:
            raise QcorrError(
                f"{name}: ORDER {order[:20]!r} is not a layout that qcorr knows, or lacks the "
                "length of its time axis. Give --order, slowest first: TFP, FTP for one time axis "
                "through each file, or FTP256 for one of 256 samples."
            )
    if shape.bits == 2 and shape.n_channels == 1:
        apart = shape.n_parts == 2
        return replace(shape, order="FPT", heap=4, high_first=True, parts_apart=apart), False, []
    if shape.n_channels > 1 and shape.n_polarizations > 1:
        notes.append(
            f"{name}: its header gives no ORDER; assumed time, polarization, channel. If that is "
            "wrong, give --order, as TFP."
        )
    elif shape.n_channels > 1:
        notes.append(
            f"{name}: its header gives no ORDER; assumed time, channel. If that is wrong, give "
            "--order, as FT256."
        )
    return shape, is_signed, notes


def _stated_heap(keywords: HeaderValues, shape: ArrayLayout) -> int:
    """Return the samples in RESOLUTION, the bytes that must stay together, or 0 unless several."""
    n_samples = (
        (keywords.stated("RESOLUTION") or 0) * 8 / shape.sample_bits if shape.bits > 0 else 0
    )
    return int(n_samples) if 1 < n_samples <= _MAX_AXIS_LENGTH and n_samples % 1 == 0 else 0


def _given(shape: ArrayLayout, order: str, keywords: HeaderValues, part_bytes: int) -> ArrayLayout:
    """Return the layout that --order names, or refuse it."""
    heap = _stated_heap(keywords, shape) or max(part_bytes, 0) * 8 // max(shape.sample_bits, 1)
    if layout := _ordered(shape, order, heap):
        return layout
    raise UsageError(
        f"--order {order[:20]!r} does not suit {keywords.name}. Name time (T), channel (F) and "
        "polarization (P) once each, slowest first, as TFP. Unless T is first, add its length "
        "in samples, as PFT256."
    )


def _ordered(shape: ArrayLayout, order: str, heap: int) -> ArrayLayout | None:
    """Return the layout in this order, or None if the order is not understood.

    `heap` is the length of the time axis, unless the order gives its own.
    """
    match = _ORDER.fullmatch(order)
    axes = order.rstrip("0123456789")
    if not match or len(set(axes)) < len(axes) or ("F" not in axes and shape.n_channels > 1):
        return None
    # psrdada leaves out the polarization where it runs fastest.
    axes = "F" * ("F" not in axes) + axes + "P" * ("P" not in axes)
    layout = replace(shape, order=axes, heap=int(match[3] or heap))
    return layout if layout.heap or layout.n_rows == 1 else None


def unless_refuted(
    layout: ArrayLayout, raw_samples: IntArray, name: str
) -> tuple[ArrayLayout, list[str]]:
    """Keep dspsr's 2-bit layout, in which a byte holds four times of one input, or drop it.

    If it is right, the product of two values a fixed lag apart does not depend on their place in
    the byte. If whole samples follow each other instead, correlated inputs make it depend.
    """
    codes = codes_of(raw_samples, layout)
    signs = np.where(codes[..., : codes.shape[-1] // 4 * 4] >= 2, 1, -1)
    is_refuted = False
    for lag in (1, 2):
        products = (signs * np.roll(signs, lag, axis=-1)).reshape(-1, 4)
        spread = np.ptp(products.sum(axis=0))
        is_refuted |= spread > _REFUTING_SIGMAS * np.sqrt(2 * len(products))
    if is_refuted:
        plain = ArrayLayout(layout.bits, layout.n_parts, layout.n_polarizations, layout.n_channels)
        return plain, [
            f"{name}: its 2-bit samples are read one after another from the lowest bits, since "
            "they do not fit dspsr's layout. If that is wrong, give --order."
        ]
    return layout, [
        f"{name}: each byte is taken to hold four times of one input from the highest bits, as "
        "dspsr reads 2 bits. If samples follow one another from the lowest bits, give --order TPF."
    ]
