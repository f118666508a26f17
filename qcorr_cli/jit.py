"""The one place where numba's options are set."""

from collections.abc import Callable
from typing import Any

import numba


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, release the GIL, and cache wherever there is room to write."""
    try:
        return numba.njit(nogil=True, cache=True, error_model="numpy")(function)
    except RuntimeError:  # neither the package nor the user's cache directory is writable
        return numba.njit(nogil=True, error_model="numpy")(function)
