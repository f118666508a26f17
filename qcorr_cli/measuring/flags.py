"""Reasons to doubt a row, each with its cure."""

from typing import Any

import numpy as np

from qcorr_cli.arrays import Array

MEANINGS = {
    "dead": "an input is dead or stuck; see `qcorr info`",
    "lost": "samples were lost; `qcorr info` says how",
    "few": "too few independent samples; lengthen --integration",
    "levels": "a sampler is badly set; mend its gain, and use --sigma fit",
    "misfit": "not Gaussian; cure any `unsteady`, else --remove bursts",
    "biased": "quantization bias exceeds the error; use --estimator mle",
    "boundary": "the estimate is at ±1; check --pairs, or lengthen --integration",
    "unconverged": "the fit did not converge; try --estimator vanvleck",
    "faint": "too little power here; give fewer --points, or ignore the point",
    "edge": "aliasing hides the band's edge; leave this point out",
    "tone": "narrow lines; --remove tones, or --keep-tones if they are signal",
    "no_fringe": "noise could make this peak; try --combine or a longer --integration",
    "unsteady": "the power changes; correlate with a short --sigma-window",
    "window": "the fringe may lie outside the search; widen --max-delay or --max-rate",
    "incoherent": "the phase wanders within the row; shorten --integration",
}


def as_text(shape: tuple[int, ...], raised: dict[str, Any]) -> Array:
    """Words joined by |, flattened. A dead input explains all else but loss."""
    bits = np.zeros(shape, int)
    for position, name in enumerate(MEANINGS):
        if name in raised:
            hidden = name not in ("dead", "lost") and np.asarray(raised.get("dead", False))
            bits |= (np.asarray(raised[name]) & ~np.asarray(hidden)).astype(int) << position
    distinct, index = np.unique(bits, return_inverse=True)
    words = ["|".join(n for i, n in enumerate(MEANINGS) if value >> i & 1) for value in distinct]
    return np.array(words)[index.ravel()]
