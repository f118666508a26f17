"""Python values as the command line would hold them, so that one parser serves both.

A value means what it says, or is refused: units are converted here, and never dropped.
"""

import dataclasses
import math
import os
import typing
from collections.abc import Callable, Iterable, Mapping, Set
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from fractions import Fraction
from numbers import Real
from typing import Any, TypeVar

import astropy.units as u
import numpy as np
from astropy.time import Time, TimeDelta

from qcorr_cli.arrays import Array, RealArray
from qcorr_cli.errors import ArgumentError
from qcorr_cli.options.declarations import Options

Group = TypeVar("Group", bound=Options)
_TRUTHS = {
    **dict.fromkeys(["true", "yes", "on", "1"], True),
    **dict.fromkeys(["false", "no", "off", "0"], False),
}


def make_group(group: type[Group], keywords: Mapping[str, Any]) -> Group:
    """From those keywords that are its options. None leaves an option at its default."""
    return group(
        **{
            field.name: convert(field.name, _converter(field), keywords[field.name])
            for field in dataclasses.fields(group)
            if keywords.get(field.name) is not None
        }
    )


def convert(keyword: str, converter: Callable[[Any], Any], value: Any) -> Any:
    """`converter(value)`, with whatever it finds wrong as a QcorrError that names the keyword."""
    try:
        return converter(value)
    except (ValueError, TypeError, ArithmeticError, u.UnitsError) as error:
        shown = " ".join(repr(value).split())
        shown = shown if len(shown) < 60 else f"{shown[:56]} ..."
        reason = str(error).rstrip(".")
        raise ArgumentError(f"{keyword}={shown} is not understood: {reason}.") from None


def _converter(field: dataclasses.Field[Any]) -> Callable[[Any], Any]:
    if field.name in _BY_NAME:
        return _BY_NAME[field.name]
    if units := field.metadata.get("units"):
        return lambda value: _measure(value, units)
    kind: Any = (typing.get_args(field.type) or [field.type])[0]
    return _BY_KIND[kind]


def _single(value: Any) -> Any:
    """Without the array that may wrap it."""
    if isinstance(value, np.ndarray | Time | TimeDelta):
        if value.shape or np.any(getattr(value, "mask", False)):
            raise TypeError("give a single value, and not a masked one")
        if type(value) is np.ndarray:
            return value[()]
    return value


def _decimal(value: Any) -> Decimal:
    """A float is the shortest decimal that gives it, so that 0.1 s is a whole number of samples."""
    value = _single(value)
    if isinstance(value, Fraction):
        return Decimal(value.numerator) / value.denominator
    if isinstance(value, bool | np.timedelta64) or not isinstance(value, Real | Decimal):
        raise TypeError("give a number")
    return Decimal(str(value))


def _scale(given: Any, unit: str) -> float:
    if not isinstance(given, u.UnitBase):
        raise TypeError("give it in a linear unit")
    return given.to(unit)


def _in_unit(value: u.Quantity, unit: str) -> Decimal:
    """Exact where the units differ by a short decimal; else as far as astropy's floats hold."""
    scale = _scale(value.unit, unit)
    is_short = math.isclose(scale, float(short := f"{scale:.8g}"), rel_tol=1e-14)
    given = _decimal(_single(value).value)
    return given * Decimal(short) if is_short else Decimal(f"{float(given) * scale:.15g}")


def number(value: Any) -> float:
    """A number without a unit, or text that is one."""
    if isinstance(value, str):
        return float(value)
    return float(_in_unit(value, "") if isinstance(value, u.Quantity) else _decimal(value))


def _whole(value: Any) -> int:
    if not (found := number(value)).is_integer():
        raise ValueError("give a whole number")
    return int(found)


def _truth(value: Any) -> bool:
    word = str(_single(value)).strip().lower()
    if word not in _TRUTHS:
        raise ValueError("give True or False")
    return _TRUTHS[word]


def _word(value: Any) -> str:
    if not isinstance(value := _single(value), str):
        raise TypeError("give text")
    return str.__str__(value)


def path(value: Any) -> str:
    """A file's name."""
    if "\0" in (name := os.fsdecode(value)):
        raise ValueError("a name cannot hold a null character")
    return name


def _measure(value: Any, units: tuple[str, ...]) -> str:
    """A length of time, a frequency or a rate, in the first of `units` that suits it."""
    value = _single(value)
    if isinstance(value, str):
        return _word(value)
    if isinstance(value, TimeDelta):
        # Its days hold a second only to 16 digits, of which the last may be rounding.
        value = float(f"{value.sec:.15g}") * u.s
    elif isinstance(value, timedelta):
        value = value / timedelta(seconds=1) * u.s
    elif isinstance(value, np.timedelta64):
        if np.datetime_data(value.dtype)[0] == "generic":
            raise ValueError("give it a unit")
        value = value / np.timedelta64(1, "s") * u.s
    if not isinstance(value, u.Quantity):
        return str(_decimal(value))
    for unit in units:
        if value.unit.is_equivalent(unit):
            return f"{_in_unit(value, unit)} {unit}"
    raise ValueError(f"its unit does not convert to {' or '.join(units)}")


def _instant(value: Any) -> str:
    """UTC as ISO text. A datetime without a zone is UTC, as it is to astropy."""
    value = _single(value)
    if isinstance(value, Time):
        if value.scale != "utc":
            from astropy.utils import iers

            with iers.conf.set_temp("auto_download", False):
                value = value.utc
        return Time(value, precision=9).isot
    if isinstance(value, datetime) and value.tzinfo:
        value = value.astimezone(UTC)
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="ns"))
    if not isinstance(value, str):
        raise TypeError("give a Time, a datetime, or text such as 2014-06-13T05:30:01")
    return _word(value)


def _start(value: Any) -> str:
    is_instant = isinstance(_single(value), Time | date | np.datetime64)
    return _instant(value) if is_instant else _measure(value, ("s",))


def _is_list(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, Iterable) and not isinstance(value, str | bytes)


def _items(value: Any) -> list[Any]:
    """Those of a list; anything else is a list of one."""
    if isinstance(value, Mapping | Set):
        raise TypeError("give a list, which has an order")
    if getattr(value, "unit", None) is not None and not isinstance(value, u.Quantity):
        value = u.Quantity(value)  # a table's column would shed its unit item by item
    return list(value) if _is_list(value) else [value]


def _per_recording(value: Any, convert_item: Callable[[Any], str]) -> list[str]:
    """One list for both recordings, or a list for each; each as text with commas."""
    items = _items(value)
    is_nested = all(_is_list(item) or (isinstance(item, str) and "," in item) for item in items)
    lists = map(_items, items) if items and is_nested else [items]
    return [",".join(map(convert_item, listed)) for listed in lists]


def _pairs(value: Any) -> str:
    if isinstance(value, Set) and all(map(_is_list, value)):
        value = list(value)
    items = _items(value)
    if len(items) == 1 and isinstance(items[0], str):
        return _word(items[0])
    if all(isinstance(item, str) and ":" in item for item in items):
        return ",".join(items)
    pairs = map(_items, items if any(map(_is_list, items)) else [items])
    return ",".join(f"{_whole(x)}:{_whole(y)}" for x, y in pairs)


def _position(value: Any) -> str:
    if isinstance(value, str):
        return _word(value)
    parts = _items(getattr(value, "geocentric", value))  # an EarthLocation has that
    if len(parts) != 3:
        raise ValueError("give two stations, each an EarthLocation or X, Y and Z")
    return ",".join(
        str(_in_unit(part, "m") if isinstance(part, u.Quantity) else _decimal(part))
        for part in parts
    )


def _source(value: Any) -> str:
    if isinstance(value, str):
        return _word(value)
    if hasattr(value, "transform_to"):
        from astropy.coordinates import SkyCoord
        from astropy.utils import iers

        with iers.conf.set_temp("auto_download", False):
            found = SkyCoord(value).icrs.spherical
        value = found.lon, found.lat
    angles = _items(value)
    if len(angles) != 2 or not all(isinstance(angle, u.Quantity) for angle in angles):
        raise TypeError("give a SkyCoord, two angles with units, or text")
    return " ".join(f"{_in_unit(angle, 'deg'):.13f}" for angle in angles)


def array(value: Any) -> Array:
    """Samples or counts, masked where they were. ρ has no use for their unit."""
    if hasattr(value, "unmasked"):  # astropy's own kind of masked array
        return np.ma.array(np.asarray(value.unmasked), mask=value.mask)
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.array(np.asarray(value), mask=np.ma.getmaskarray(value))
    return np.asarray(value)


def unmasked(value: Any) -> Array:
    """An array in which every entry counts."""
    if np.ma.is_masked(values := array(value)):
        raise ValueError("give it without masked entries")
    return np.asarray(values)


def reals(value: Any) -> RealArray:
    """Real numbers without a unit, in any shape."""
    values = unmasked(value)
    if values.dtype.kind in "cmM":
        raise TypeError("give real numbers")
    unit = getattr(value, "unit", None)
    return values.astype(float) * (1 if unit is None else _scale(unit, ""))


_BY_KIND: dict[type, Callable[[Any], Any]] = {bool: _truth, int: _whole, float: number, str: _word}
_BY_NAME: dict[str, Callable[[Any], Any]] = {
    "start": _start,
    "ref_time": _instant,
    "fold_epoch": _instant,
    "vex": path,
    "pairs": _pairs,
    "source": _source,
    "position": lambda value: list(map(_position, _items(value))),
    "format": lambda value: [_word(each or "auto") for each in _items(value)],
    "remove": lambda value: list(map(_word, value if isinstance(value, Set) else _items(value))),
    "stations": lambda value: ",".join(map(_word, _items(value))),
    "channel_order": lambda value: _per_recording(value, _word),
    "sky_freq": lambda value: _per_recording(value, lambda each: _measure(each, ("Hz",))),
}
