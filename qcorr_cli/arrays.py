"""Array type names, and helpers that every layer uses."""

from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

BoolArray = NDArray[np.bool_]
ByteArray = NDArray[np.uint8]
IntArray = NDArray[np.integer[Any]]
RealArray = NDArray[np.floating[Any]]
ComplexArray = NDArray[np.complexfloating[Any, Any]]
InexactArray = NDArray[np.inexact[Any]]
"""Real for real samples, complex for complex ones."""
CountArray = NDArray[np.integer[Any] | np.floating[Any]]
"""Numbers of samples: integers as counted, real once pooled or cleaned."""
Array = NDArray[Any]
"""Only for arrays whose kind really varies, such as a result's columns."""
Record = TypeVar("Record")


def select(record: Record, index: Any) -> Record:
    """Index the last axis of every array in a dataclass, nested ones included."""
    if isinstance(index, np.ndarray) and index.dtype == bool:
        if index.all():
            return record
        index = np.flatnonzero(index)
    parts: Any = record
    if isinstance(record, np.ndarray):
        return parts[..., index] if isinstance(index, slice) else parts.take(index, axis=-1)
    return type(record)(**{name: select(part, index) for name, part in vars(record).items()})


def join(records: list[Record]) -> Record:
    """Concatenate the last axis of every array in like dataclasses."""
    first, parts = records[0], cast(list[Any], records)
    if len(records) == 1:
        return first
    if isinstance(first, np.ndarray):
        return cast(Record, np.concatenate(parts, axis=-1))
    return type(first)(**{name: join([vars(part)[name] for part in parts]) for name in vars(first)})


def ratio(numerator: Any, denominator: Any, otherwise: float = 0.0) -> Array:
    """numerator / denominator, and `otherwise` where the denominator is not positive.

    The denominator is real. The result is complex if the numerator is.
    """
    usable = np.greater(denominator, 0)
    return np.where(usable, numerator / np.where(usable, denominator, 1), otherwise)


def any_along_last(values: BoolArray) -> BoolArray:
    """`any(axis=-1)`, of which numpy's annotation does not know that it gives an array."""
    return np.asarray(values.any(axis=-1))


def floor_power_of_two(value: float) -> int:
    """The greatest power of two up to `value`, and at least 1."""
    return 1 << (max(int(value), 1).bit_length() - 1)


def sum_by(values: Array, groups: IntArray, n_groups: int) -> Array:
    """Add up the first axis of `values` by group."""
    sums = np.zeros((n_groups, *values.shape[1:]), values.dtype)
    if not len(groups):
        return sums
    if (groups[1:] < groups[:-1]).any():
        order = np.argsort(groups, kind="stable")
        values, groups = values[order], groups[order]
    if groups[0] == groups[-1]:
        sums[groups[0]] = values.sum(axis=0)
        return sums
    firsts = np.flatnonzero(np.append(True, groups[1:] != groups[:-1]))
    sums[groups[firsts]] = values if len(firsts) == len(groups) else np.add.reduceat(values, firsts)
    return sums
