"""Name the types of arrays, and provide the small array operations that every package uses."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

BoolArray = NDArray[np.bool_]
ByteArray = NDArray[np.uint8]
IntArray = NDArray[np.integer[Any]]
RealArray = NDArray[np.floating[Any]]
ComplexArray = NDArray[np.complexfloating[Any, Any]]
InexactArray = NDArray[np.inexact[Any]]
"""An array that is real for real samples, and complex for complex ones."""
CountArray = NDArray[np.integer[Any] | np.floating[Any]]
"""An array of numbers of samples: integers as counted, and real once pooled or cleaned."""
Array = NDArray[Any]
"""An array of any type. It is only for those whose type varies, such as a result's columns."""
Record = TypeVar("Record")
"""An array, or a dataclass whose fields are arrays or further such dataclasses."""


def select(record: Record, index: Any) -> Record:
    """Return a dataclass with the last axis of every array indexed, nested ones included."""
    if isinstance(index, np.ndarray) and index.dtype == bool:
        if index.all():
            return record
        index = np.flatnonzero(index)
    parts: Any = record
    if isinstance(record, np.ndarray):
        return parts[..., index] if isinstance(index, slice) else parts.take(index, axis=-1)
    return type(record)(**{name: select(part, index) for name, part in vars(record).items()})


def join(records: list[Record]) -> Record:
    """Return dataclasses of one class as one, with every array concatenated along its last axis."""
    first, parts = records[0], cast(list[Any], records)
    if len(records) == 1:
        return first
    if isinstance(first, np.ndarray):
        return cast(Record, np.concatenate(parts, axis=-1))
    return type(first)(**{name: join([vars(part)[name] for part in parts]) for name in vars(first)})


def ratio(numerator: Any, denominator: Any, otherwise: float = 0.0) -> Array:
    """Return numerator / denominator, or `otherwise` where the denominator is not positive.

    The denominator is real. The result is complex if the numerator is.
    """
    usable = np.greater(denominator, 0)
    if usable.all():
        return np.asarray(np.divide(numerator, denominator))
    return np.where(usable, numerator / np.where(usable, denominator, 1), otherwise)


def any_along_last(values: BoolArray) -> BoolArray:
    """Return `values.any(axis=-1)`, which numpy's own annotation does not promise is an array."""
    return np.asarray(values.any(axis=-1))


def floor_power_of_two(value: float) -> int:
    """Return the greatest power of two up to `value`, and at least 1."""
    return 1 << (max(int(value), 1).bit_length() - 1)


def sum_by(values: Array, groups: IntArray, n_groups: int) -> Array:
    """Add up `values`, of shape (n, …), by group, and return sums of shape (n_groups, …).

    `groups` has shape (n,), and gives the group of each value.
    """
    sums = np.zeros((n_groups, *values.shape[1:]), values.dtype)
    if n_groups == 1:
        values.sum(axis=0, out=sums[0, ...])
    if n_groups == 1 or not len(groups):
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


def map_arrays(function: Callable[..., Array], *records: Any) -> Any:
    """Apply `function` to the matching arrays of dataclasses of one type, and return another.

    Nested dataclasses are followed. A record of None stands for zeros.
    """
    first = next((record for record in records if record is not None), None)
    if first is None:
        return None
    if isinstance(first, np.ndarray):
        return function(*(np.zeros_like(first) if record is None else record for record in records))
    mapped = {
        name: map_arrays(function, *(record and getattr(record, name) for record in records))
        for name in vars(first)
    }
    return type(first)(**mapped)
