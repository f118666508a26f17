"""Correlate quantized radio baseband. Only the names in ``__all__`` are public."""

from qcorr_cli.errors import QcorrError, QcorrWarning

TYPE_CHECKING = False  # importing `typing` here would delay the command line's hold on Ctrl-C
if TYPE_CHECKING:
    from qcorr_cli.api import (
        Estimate,
        correlate,
        cramer_rao_bound,
        estimate,
        estimate_table,
        fringe,
        info,
        spectrum,
    )

__version__ = "0.3.0"
__all__ = [
    "Estimate",
    "QcorrError",
    "QcorrWarning",
    "correlate",
    "cramer_rao_bound",
    "estimate",
    "estimate_table",
    "fringe",
    "info",
    "spectrum",
]


def __getattr__(name: str) -> object:
    # The API is imported on demand, so that `qcorr --help` does not wait for scipy and baseband.
    if name in __all__:
        from qcorr_cli import api

        return getattr(api, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *(name for name in globals() if name.startswith("__"))]
