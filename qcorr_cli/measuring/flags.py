"""Reasons to doubt a row."""

from typing import Any

import numpy as np

from qcorr_cli.arrays import Array

MEANINGS = {
    "dead": "an input is dead or stuck",
    "lost": "samples were lost",
    "few": "too few independent samples for the error to hold",
    "levels": "a sampler's levels are badly set, or not as assumed",
    "misfit": "interference, dropouts or a non-Gaussian signal move ρ",
    "biased": "quantization bias exceeds the error",
    "boundary": "the estimate is at ±1",
    "unconverged": "the fit did not converge",
    "faint": "too little power at this frequency to measure a coherence",
    "edge": "aliasing hides the coherence at the band's edge",
    "tone": "narrow lines were found",
    "no_fringe": "noise could have made this peak",
    "unsteady": "power that changes within the row moves ρ",
    "window": "the fringe may lie outside the search",
    "incoherent": "the fringe's phase wanders within the row",
}
SIGNIFICANT = 5.0
"""Standard errors that a test must reach, so that clean data are seldom flagged."""
FEW_SAMPLES = 16


def as_text(shape: tuple[int, ...], **raised: Any) -> Array:
    """Words joined by |, flattened. A dead input explains all else but loss."""
    bits = np.zeros(shape, int)
    for position, name in enumerate(MEANINGS):
        if name in raised:
            hidden = name not in ("dead", "lost") and np.asarray(raised.get("dead", False))
            bits |= (np.asarray(raised[name]) & ~np.asarray(hidden)) << position
    distinct, index = np.unique(bits, return_inverse=True)
    words = ["|".join(n for i, n in enumerate(MEANINGS) if value >> i & 1) for value in distinct]
    return np.array(words)[index.ravel()]
