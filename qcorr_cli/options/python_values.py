"""Convert Python values to what the command line would hold, so that one parser serves both.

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
from typing import Any

import astropy.units as u
import numpy as np
from astropy.time import Time, TimeDelta

from qcorr_cli.array_helpers import Array, RealArray
from qcorr_cli.errors import ArgumentError
from qcorr_cli.options.declarations import OptionGroup

_BOOLEAN_WORDS = {
    **dict.fromkeys(["true", "yes", "on", "1"], True),
    **dict.fromkeys(["false", "no", "off", "0"], False),
}


def make_group(group: type[OptionGroup], keywords: Mapping[str, Any]) -> OptionGroup:
    """Return a group of options, made from those keywords that are its own.

    A keyword of None leaves its option at the default.
    """
    return group(
        **{
            field.name: convert(field.name, _converter_for(field), keywords[field.name])
            for field in dataclasses.fields(group)
            if keywords.get(field.name) is not None
        }
    )


def convert(keyword: str, converter: Callable[[Any], Any], value: Any) -> Any:
    """Return `converter(value)`, and raise its failure as an error that names the keyword."""
    try:
        return converter(value)
    except (ValueError, TypeError, ArithmeticError, u.UnitsError) as error:
        shown = " ".join(repr(value).split())
        shown = shown if len(shown) < 60 else f"{shown[:56]} ..."
        reason = str(error).rstrip(".")
        raise ArgumentError(f"{keyword}={shown} is not understood: {reason}.") from None


def _converter_for(field: dataclasses.Field[Any]) -> Callable[[Any], Any]:
    """Return an option's converter, which its name chooses, or else its units, or else its type."""
    if field.name in _CONVERTERS_BY_KEYWORD:
        return _CONVERTERS_BY_KEYWORD[field.name]
    if units := field.metadata.get("units"):
        return lambda value: _quantity_text(value, units)
    kind: Any = (typing.get_args(field.type) or [field.type])[0]
    return _CONVERTERS_BY_TYPE[kind]


def _scalar(value: Any) -> Any:
    """Return a single value without the array that may wrap it, and refuse several."""
    if isinstance(value, np.ndarray | Time | TimeDelta):
        if value.shape or np.any(getattr(value, "mask", False)):
            raise TypeError("give a single value, and not a masked one")
        if type(value) is np.ndarray:
            return value[()]
    return value


def _decimal(value: Any) -> Decimal:
    """Return a number as a `Decimal`.

    A float becomes the shortest decimal that gives it, so that 0.1 s is a whole number of samples.
    """
    value = _scalar(value)
    if isinstance(value, Fraction):
        return Decimal(value.numerator) / value.denominator
    if isinstance(value, bool | np.timedelta64) or not isinstance(value, Real | Decimal):
        raise TypeError("give a number")
    return Decimal(str(value))


def _unit_factor(from_unit: Any, unit: str) -> float:
    """Return the factor that converts `from_unit` to `unit`, and refuse logarithmic units."""
    if not isinstance(from_unit, u.UnitBase):
        raise TypeError("give it in a linear unit")
    return from_unit.to(unit)


def _in_unit(value: u.Quantity, unit: str) -> Decimal:
    """Return a quantity's value in `unit`.

    It is exact where the units differ by a short decimal, and otherwise good to 15 digits.
    """
    scale = _unit_factor(value.unit, unit)
    is_short = math.isclose(scale, float(short := f"{scale:.8g}"), rel_tol=1e-14)
    magnitude = _decimal(_scalar(value).value)
    return magnitude * Decimal(short) if is_short else Decimal(f"{float(magnitude) * scale:.15g}")


def number(value: Any) -> float:
    """Return a float from a number without a unit, or from text that is one."""
    if isinstance(value, str):
        return float(value)
    return float(_in_unit(value, "") if isinstance(value, u.Quantity) else _decimal(value))


def _integer(value: Any) -> int:
    if not (real := number(value)).is_integer():
        raise ValueError("give a whole number")
    return int(real)


def _boolean(value: Any) -> bool:
    word = str(_scalar(value)).strip().lower()
    if word not in _BOOLEAN_WORDS:
        raise ValueError("give True or False")
    return _BOOLEAN_WORDS[word]


def _text(value: Any) -> str:
    """Return text as a plain `str`, whatever subclass of it was given."""
    if not isinstance(value := _scalar(value), str):
        raise TypeError("give text")
    return str.__str__(value)


def path(value: Any) -> str:
    """Return a file's name as text, from text, bytes or a path."""
    if "\0" in (name := os.fsdecode(value)):
        raise ValueError("a name cannot hold a null character")
    return name


def _quantity_text(value: Any, units: tuple[str, ...]) -> str:
    """Return a length of time, a frequency or a rate as text, in the first of `units` that fits."""
    value = _scalar(value)
    if isinstance(value, str):
        return _text(value)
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


def _utc_text(value: Any) -> str:
    """Return a time as ISO text in UTC. A datetime without a zone is UTC, as it is to astropy."""
    value = _scalar(value)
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
    return _text(value)


def _start_text(value: Any) -> str:
    """Return the text of --start, from either a UTC time or an offset."""
    is_instant = isinstance(_scalar(value), Time | date | np.datetime64)
    return _utc_text(value) if is_instant else _quantity_text(value, ("s",))


def _is_list(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, Iterable) and not isinstance(value, str | bytes)


def _items(value: Any) -> list[Any]:
    """Return the items of a list or an array. Any other value is a list of one."""
    if isinstance(value, Mapping | Set):
        raise TypeError("give a list, which has an order")
    if getattr(value, "unit", None) is not None and not isinstance(value, u.Quantity):
        value = u.Quantity(value)  # a table's column would shed its unit item by item
    return list(value) if _is_list(value) else [value]


def _per_recording(value: Any, convert_item: Callable[[Any], str]) -> list[str]:
    """Return one list for both recordings, or a list for each, as text with commas."""
    items = _items(value)
    is_nested = all(
        _is_list(item) or (isinstance(item, str) and ("," in item or item == "auto"))
        for item in items
    )
    lists = map(_items, items) if items and is_nested else [items]
    return [",".join(map(convert_item, listed)) for listed in lists]


def _pairs_text(value: Any) -> str:
    """Return the text of --pairs, from a rule's name, one pair of streams, or a list of pairs."""
    if isinstance(value, Set) and all(map(_is_list, value)):
        value = list(value)
    items = _items(value)
    if len(items) == 1 and isinstance(items[0], str):
        return _text(items[0])
    if all(isinstance(item, str) and ":" in item for item in items):
        return ",".join(items)
    pairs = map(_items, items if any(map(_is_list, items)) else [items])
    return ",".join(f"{_integer(x)}:{_integer(y)}" for x, y in pairs)


def _position_text(value: Any) -> str:
    """Return X,Y,Z in metres, from text, an `EarthLocation` or three coordinates."""
    if isinstance(value, str):
        return _text(value)
    parts = _items(getattr(value, "geocentric", value))  # an EarthLocation has that
    if len(parts) != 3:
        raise ValueError("give two stations, each an EarthLocation or X, Y and Z")
    return ",".join(
        str(_in_unit(part, "m") if isinstance(part, u.Quantity) else _decimal(part))
        for part in parts
    )


def _source_text(value: Any) -> str:
    """Return ICRS angles in degrees as text, from a `SkyCoord` or two angles. Text is kept."""
    if isinstance(value, str):
        return _text(value)
    if hasattr(value, "transform_to"):
        from astropy.coordinates import SkyCoord
        from astropy.utils import iers

        with iers.conf.set_temp("auto_download", False):
            direction = SkyCoord(value).icrs.spherical
        value = direction.lon, direction.lat
    angles = _items(value)
    if len(angles) != 2 or not all(isinstance(angle, u.Quantity) for angle in angles):
        raise TypeError("give a SkyCoord, two angles with units, or text")
    return " ".join(f"{_in_unit(angle, 'deg'):.13f}" for angle in angles)


def array(value: Any) -> Array:
    """Return samples or counts as an array, masked where they were. ρ has no use for their unit."""
    if hasattr(value, "unmasked"):  # astropy's own kind of masked array
        return np.ma.array(np.asarray(value.unmasked), mask=value.mask)
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.array(np.asarray(value), mask=np.ma.getmaskarray(value))
    return np.asarray(value)


def unmasked(value: Any) -> Array:
    """Return an array, and refuse one that has masked entries."""
    if np.ma.is_masked(values := array(value)):
        raise ValueError("give it without masked entries")
    return np.asarray(values)


def reals(value: Any) -> RealArray:
    """Return real numbers without a unit, in the shape that they were given in."""
    values = unmasked(value)
    if values.dtype.kind in "cmM":
        raise TypeError("give real numbers")
    unit = getattr(value, "unit", None)
    return values.astype(float) * (1 if unit is None else _unit_factor(unit, ""))


_CONVERTERS_BY_TYPE: dict[type, Callable[[Any], Any]] = {
    bool: _boolean,
    int: _integer,
    float: number,
    str: _text,
}
_CONVERTERS_BY_KEYWORD: dict[str, Callable[[Any], Any]] = {
    "start": _start_text,
    "ref_time": _utc_text,
    "fold_epoch": _utc_text,
    "vex": path,
    "pairs": _pairs_text,
    "band": lambda value: ":".join(_quantity_text(item, ("Hz",)) for item in _items(value)),
    "source": _source_text,
    "position": lambda value: list(map(_position_text, _items(value))),
    "format": lambda value: [_text(item or "auto") for item in _items(value)],
    "remove": lambda value: list(map(_text, value if isinstance(value, Set) else _items(value))),
    "stations": lambda value: ",".join(map(_text, _items(value))),
    "channel_order": lambda value: _per_recording(value, _text),
    "sky_freq": lambda value: _per_recording(value, lambda item: _quantity_text(item, ("Hz",))),
}
