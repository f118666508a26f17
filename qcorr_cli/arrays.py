"""Array type names, and helpers that every layer uses."""

from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Record = TypeVar("Record")


def select(record: Record, index: Any) -> Record:
    """Index the last axis of every array in a dataclass, nested ones included."""
    parts: Any = record
    if not is_dataclass(record):
        return parts[..., index]
    return replace(parts, **{f.name: select(getattr(parts, f.name), index) for f in fields(parts)})


def join(records: list[Record]) -> Record:
    """Concatenate the last axis of every array in like dataclasses."""
    first: Any = records[0]
    if len(records) == 1:
        return first
    if not is_dataclass(records[0]):
        return cast(Record, np.concatenate(cast(list[Array], records), axis=-1))
    return replace(
        first, **{f.name: join([getattr(r, f.name) for r in records]) for f in fields(first)}
    )


def ratio(numerator: Any, denominator: Any, otherwise: float = 0.0) -> Array:
    """numerator / denominator, and `otherwise` where the denominator is not positive."""
    usable = np.greater(denominator, 0)
    return np.where(usable, numerator / np.where(usable, denominator, 1), otherwise)


def floor_power_of_two(value: float) -> int:
    return 1 << (max(int(value), 1).bit_length() - 1)
