"""Count what tasks come across beside their results, on whichever thread or machine they run."""

import threading
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from typing import Any
from weakref import WeakValueDictionary

_PAGE_BITS = 4096

Entries = list[tuple[str, list[int]]]
"""Each a ledger's key, and numbers that a copy of it was given."""

_originals: "WeakValueDictionary[str, LossCounter]" = WeakValueDictionary()
_entries: ContextVar[Entries] = ContextVar("entries")
_lock = threading.Lock()


class LossCounter:
    """A set of numbers, at about a bit each. A number entered twice counts once.

    A pickled copy keeps nothing: `with_entries` and `post` bring home what it is given.
    """

    def __init__(self, copy_of: str | None = None) -> None:
        self._key, self._is_copy = copy_of or uuid.uuid4().hex, copy_of is not None
        self._pages: dict[int, int] = defaultdict(int)
        if not self._is_copy:
            _originals[self._key] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return LossCounter, (self._key,)

    def enter(self, numbers: Iterable[int]) -> None:
        """Add these to the set."""
        if self._is_copy:
            _entries.get([]).append((self._key, list(numbers)))
            return
        with _lock:
            for number in numbers:
                self._pages[number // _PAGE_BITS] |= 1 << number % _PAGE_BITS

    def count(self) -> int:
        """How many different numbers were entered."""
        with _lock:
            return sum(page.bit_count() for page in self._pages.values())


def with_entries(function: Callable[[Any], Any], task: Any) -> tuple[Any, Entries]:
    """On a worker: a task's result, and what it entered in copies of ledgers."""
    entries: Entries = []
    token = _entries.set(entries)
    try:
        return function(task), entries
    finally:
        _entries.reset(token)


def post(result: Any, entries: Entries) -> Any:
    """At home: carry a worker's entries over to the original ledgers, and pass its result on."""
    for key, numbers in entries:
        if (ledger := _originals.get(key)) is not None:
            ledger.enter(numbers)
    return result
