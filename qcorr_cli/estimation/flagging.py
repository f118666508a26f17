"""Reasons to doubt a row, each with its cure.

The one judge: every flag of every command is raised here.

A note for two stations that show only noise at zero lag.
"""

from collections.abc import Iterator
from contextlib import closing
from typing import Any

import numpy as np
from scipy.special import chdtri, ndtri

from qcorr_cli.arrays import Array, BoolArray, RealArray, any_along_last, ratio
from qcorr_cli.estimation.estimates import Estimates, Shift
from qcorr_cli.output.columns import RowBatch
from qcorr_cli.reporter import Reporter

FLAG_MEANINGS = {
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


def flags_as_text(shape: tuple[int, ...], raised: dict[str, Any]) -> Array:
    """Words joined by |, flattened. A dead input explains all else but loss."""
    bits = np.zeros(shape, int)
    for position, name in enumerate(FLAG_MEANINGS):
        if name in raised:
            hidden = name not in ("dead", "lost") and np.asarray(raised.get("dead", False))
            bits |= (np.asarray(raised[name]) & ~np.asarray(hidden)).astype(int) << position
    distinct, index = np.unique(bits, return_inverse=True)
    words = [
        "|".join(n for i, n in enumerate(FLAG_MEANINGS) if value >> i & 1) for value in distinct
    ]
    return np.array(words)[index.ravel()]


Raised = dict[str, Any]
"""Whether each flag is raised, in arrays that broadcast to the rows' shape."""

SIGNIFICANT = 5.0
"""Standard errors that a test must reach, so that clean data are seldom flagged."""
FEW_SAMPLES = 16
"""Independent ones. Below this, an error bar is itself uncertain by a fifth."""
FEW_ALONG_MODEL = 1024
"""The shortest cell. A shorter row has no scatter to measure, and cuts off lags that matter."""
TOLERATED_STUCK = 0.005
"""A share of stuck samples lowers ρ by a little more than that share."""
FAINT = 3.0
"""Standard errors of a point's power. With less, its coherence is a ratio of two noises."""
DETECTION = 1e-3
"""The greatest false-alarm probability of a fringe."""
TOLERATED_WANDER = 0.03
"""The share of a fringe's amplitude that a wandering phase may cost."""
_ABOUT_THE_INPUTS = ("dead", "lost", "levels", "misfit", "unsteady")


def _moves(shift: Shift) -> BoolArray:
    return any_along_last((shift.significance > SIGNIFICANT) & (shift.in_errors > 1))


def judge_rows(found: Estimates) -> Raised:
    """Of `correlate`, (n_keys, n_pairs)."""
    few, alive = found.n < found.fewest, ~found.dead
    tested = alive & ~few
    mismatched = _moves(found.mismatch) & tested
    # Power scatters about twice as much with dependence as a weak product does.
    badly_set = found.level_fault > SIGNIFICANT * np.sqrt(2 * found.serial)
    misfits = _moves(found.misfit) | (found.common_bursts > SIGNIFICANT)
    misfits |= found.by_saturation > 1
    sticks = found.n_stuck > TOLERATED_STUCK * found.n
    return {
        "dead": found.dead & (found.n >= FEW_SAMPLES),
        "lost": found.n_missing > 0,
        "few": few & ((found.n > 0) | (found.n_missing <= 0)),
        "levels": (badly_set & alive) | mismatched,
        "misfit": (misfits & ~mismatched | sticks) & tested,
        "biased": (np.abs(found.bias) > found.error).any(axis=-1),
        "boundary": found.boundary & alive,
        "unconverged": ~found.converged & alive,
        "tone": (found.by_lines > 1) & tested,
        "unsteady": _moves(found.unsteady) & tested,
    }


def judge_inputs(found: Estimates) -> Raised:
    """Those flags that hold for a spectrum or a fringe of the same samples."""
    return {name: own for name, own in judge_rows(found).items() if name in _ABOUT_THE_INPUTS}


def judge_points(
    found: Estimates,
    n_spectra: RealArray,
    power_significance: RealArray,
    at_edge: BoolArray,
    has_value: BoolArray,
    by_lines: RealArray,
) -> Raised:
    """Of `spectrum`, (n_keys, n_pairs, n_points). `by_lines` is in each point's error bars."""
    has_samples = (found.n > 0)[..., None]
    few = n_spectra < FEW_SAMPLES
    return {name: own[..., None] for name, own in judge_inputs(found).items()} | {
        "few": few & has_samples,
        "faint": (((power_significance < FAINT) & ~few) | (~has_value & ~at_edge)) & has_samples,
        "edge": at_edge,
        "tone": by_lines > 1,
    }


def judge_fringes(
    found: Estimates,
    false_alarm: RealArray,
    has_lines: BoolArray,
    outside: tuple[BoolArray, BoolArray],
    wander: tuple[RealArray, RealArray],
) -> Raised:
    """Of `fringe`, (1, n_pairs). `wander` is the share of the amplitude lost, and its significance.

    `outside` says whether the peak looks like a sidelobe, and whether it was an alias.
    """
    searched = np.isfinite(false_alarm)
    detected = false_alarm <= DETECTION
    return judge_inputs(found) | {
        "few": ~searched & (found.n > 0) & ~found.dead,
        "tone": has_lines & searched,
        "no_fringe": searched & ~detected,
        "window": (detected & outside[0]) | outside[1],
        "incoherent": detected & (wander[0] > TOLERATED_WANDER) & (wander[1] > SIGNIFICANT),
    }


_CHANCE = 1e-4


def watch_for_silence(batches: Iterator[RowBatch], reporter: Reporter) -> Iterator[RowBatch]:
    """Pass rows on. If neither one of them nor all together stand out of the noise, say so."""
    n_values, squares, highest = 0, 0.0, 0.0
    with closing(batches):  # type: ignore[type-var]
        for batch in batches:
            for name in ("rho", "rho_imag"):
                usable = batch[f"{name}_err"] > 0
                pulls = ratio(batch[name][usable], batch[f"{name}_err"][usable])
                n_values, squares = n_values + len(pulls), squares + pulls @ pulls
                highest = max(highest, np.abs(pulls).max(initial=0))
            yield batch
    # Error bars are good to about 5%, which is 10% in χ².
    if (
        n_values
        and squares < 1.1 * chdtri(n_values, _CHANCE)
        and highest < -ndtri(_CHANCE / n_values)
    ):
        reporter.note(
            "the two recordings show only noise at zero lag, as stations on the sky do. "
            "`qcorr fringe` searches for their delay and fringe rate."
        )
