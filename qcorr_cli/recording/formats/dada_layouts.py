"""List the layouts that a DADA file's samples may have, by --order, INSTRUMENT or ORDER.

The instruments are those of dspsr's unpackers. Where several layouts remain, the samples choose.
"""

import re
from dataclasses import dataclass, replace

from qcorr_cli.errors import QcorrError, UsageError
from qcorr_cli.recording.blocks.array_unpacking import ArrayLayout
from qcorr_cli.recording.blocks.layout_detection import distinct
from qcorr_cli.recording.formats.dada_guppi_headers import HeaderValues

_MAX_AXIS_LENGTH = 1 << 30
"""The bound on the length of any axis."""
_VOLTAGE_STATES = ("", "NYQUIST", "ANALYTIC")
_ORDER = re.compile(r"([FP]{0,2})D?T([FP]{0,2})([1-9]\d{0,8})?")
_UNREAD_INSTRUMENTS = frozenset(
    "APSR ASP BPSR CPSR CPSR2 EDA GMRT KAT7 KPSR LFAASP LOWCBF LUMP LWA MIDCBF MKBFRO MOPSR "  # noqa: SIM905
    "PUMA PUMA2 SPDA1K".split()
)
"""The instruments for which dspsr has a special unpacker, and qcorr has none."""


@dataclass(frozen=True)
class _Instrument:
    """The layout and coding in which one back end records."""

    bits: int
    n_parts: int
    order: str
    is_signed: bool = True


_PARKES_UWL = (
    _Instrument(16, 2, "FPT2048", is_signed=False),
    *(_Instrument(bits, 2, "TFP") for bits in (2, 4, 8)),
)
_INSTRUMENTS = {
    **dict.fromkeys(["MKBF", "MEERKAT"], (_Instrument(8, 2, "PFT256"),)),
    **dict.fromkeys(["UWB", "MEDUSA", "APOLLO"], _PARKES_UWL),
    **dict.fromkeys(["AAVS2", "SKA1"], (_Instrument(8, 2, "TFP"),)),
    "BOREAS": (_Instrument(16, 2, "FPT384"),),
    "CASPSR": (_Instrument(8, 1, "FPT4"),),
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


def possible_layouts(
    keywords: HeaderValues, shape: ArrayLayout, given: str | None, part_bytes: int
) -> tuple[list[ArrayLayout], bool, list[str]]:
    """Return the layouts with the usual one first, whether the codes are usually signed, and notes.

    `given` is --order.
    """
    name, instrument = keywords.name, keywords.text("INSTRUMENT")
    modes = _INSTRUMENTS.get(instrument.upper(), ())
    known = next((m for m in modes if (m.bits, m.n_parts) == (shape.bits, shape.n_parts)), None)
    is_signed = known.is_signed if known else shape.bits > 2
    notes = []
    if shape.bits < 8 and (given or keywords.text("ORDER") or shape.n_channels > 1):
        notes.append(
            f"{name}: the first value in each byte is taken to lie in its lowest bits"
            + (", except in the order of dspsr." if shape.bits == 2 else ".")
        )
    if given:
        return [_given(shape, given, keywords, part_bytes)], is_signed, notes
    if known and (layout := _ordered(shape, known.order, 0)):
        return [layout], is_signed, []

    if modes or instrument.upper() in _UNREAD_INSTRUMENTS:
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
    # baseband has the channel run fastest, and dspsr the polarization.
    layouts = [shape, replace(shape, order="TFP")]
    order = keywords.text("ORDER").upper()
    if stated := _ordered(shape, order, _stated_heap(keywords, shape)):
        layouts = [stated]
    elif order and shape.n_streams > 1:
        raise QcorrError(
            f"{name}: ORDER {order[:20]!r} is not a layout that qcorr knows, or lacks the "
            "length of its time axis. Give --order, slowest first: TFP, FTP for one time axis "
            "through each file, or FTP256 for one of 256 samples."
        )
    if shape.bits in (2, 4) and layouts[0].n_rows == 1:
        # To dspsr a byte holds successive times of one digitizer, at 2 bits from its highest bits.
        packed = replace(shape, order="FPT", heap=8 // shape.bits, parts_apart=shape.n_parts == 2)
        is_usual = shape.bits == 2 and shape.n_channels == 1 and not stated
        layouts.insert(0 if is_usual else len(layouts), replace(packed, high_first=shape.bits == 2))
    return distinct(layouts), is_signed, notes


def layout_notes(
    name: str, chosen: ArrayLayout, usual: ArrayLayout, also_possible: list[ArrayLayout]
) -> list[str]:
    """Return a note on the layout, unless the samples bear out the usual one."""
    if also_possible:
        options = map(_as_option, also_possible)
        return [
            f"{name}: neither its header nor its samples settle the layout; assumed the order "
            f"{_in_words(chosen)}. If that is wrong, give --order {' or '.join(options)}."
        ]
    if chosen == usual:
        return []
    return [f"{name}: its samples show the order {_in_words(chosen)}. If not, give --order."]


def _as_option(layout: ArrayLayout) -> str:
    """Return the value of --order for a layout."""
    return layout.order.replace("T", "D" * layout.parts_apart + "T") + (
        str(layout.heap) if layout.heap > 1 else ""
    )


def _in_words(layout: ArrayLayout) -> str:
    if layout.heap > 1:
        end = "highest" if layout.high_first else "lowest"
        return f"of dspsr: {layout.heap} times of one input in a byte, from its {end} bits"
    names = {"T": "time", "P": "polarization", "F": "channel"}
    return ", ".join(names[axis] for axis in layout.axes)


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
        is_dspsrs = (layout.bits, layout.order, layout.heap) == (2, "FPT", 4)
        return replace(layout, high_first=is_dspsrs and layout.parts_apart == (layout.n_parts == 2))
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
    axes = order.rstrip("0123456789").replace("DT", "T")
    if not match or len(set(axes)) < len(axes) or ("F" not in axes and shape.n_channels > 1):
        return None
    # psrdada leaves out the polarization where it runs fastest.
    axes = "F" * ("F" not in axes) + axes + "P" * ("P" not in axes)
    layout = replace(shape, order=axes, heap=int(match[3] or heap), parts_apart="D" in order)
    if layout.parts_apart and (layout.n_parts, layout.heap * layout.bits, axes[-1]) != (2, 8, "T"):
        return None
    return layout if layout.heap or layout.n_rows == 1 else None
