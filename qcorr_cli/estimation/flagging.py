"""Raise the flags of every command, from the evidence that the estimates carry.

A flag is a reason to distrust a row, and each has a remedy. This module also notes when two
recordings show only noise at zero lag.
"""

from collections.abc import Iterator
from contextlib import closing
from typing import Any

import numpy as np
from scipy.special import chdtri, ndtri

from qcorr_cli.array_helpers import Array, BoolArray, RealArray, ratio
from qcorr_cli.checks.levels import is_badly_set, sticks
from qcorr_cli.estimates import SIGNIFICANT_SIGMAS, Estimates
from qcorr_cli.notes_and_progress import Reporter
from qcorr_cli.output.columns import RowBatch

FLAG_MEANINGS = {
    "dead": "an input is dead or stuck; see `qcorr info`",
    "lost": "samples were lost; `qcorr info` says how",
    "few": "too few independent samples; lengthen --integration",
    "levels": "a sampler is badly set; mend its gain, and keep the default --sigma fit",
    "misfit": "not Gaussian; --remove bursts, or --remove tones if there are lines",
    "biased": "quantization bias exceeds the error; use --estimator mle, or equal sample rates",
    "boundary": "the estimate is at ±1; check --pairs, or lengthen --integration",
    "unconverged": "the fit did not converge; try --estimator vanvleck",
    "faint": "too little power here; give fewer --points, or ignore the point",
    "edge": "aliasing hides the band's edge; leave this point out",
    "tone": "narrow lines; --remove tones, or --keep-tones if they are signal",
    "no_fringe": "noise could make this peak; try --combine or a longer --integration",
    "unsteady": "the power changes; correlate with a short --sigma-window",
    "window": "the fringe may lie outside the search; widen --max-delay or --max-rate",
    "incoherent": "the phase wanders or the delay jumps within the row; shorten --integration",
    "offset": "the channel's own delay or rate differs; leave out --combine",
}
"""Each flag's meaning and remedy, in the order in which a row lists its flags."""
RaisedFlags = dict[str, Any]
"""A mask for each flag, by its name. The masks broadcast to the shape of the rows."""
MIN_INDEPENDENT_SAMPLES = 16
"""The fewest independent samples for an error bar. With fewer, it is uncertain by a fifth."""
MIN_SAMPLES_ALONG_MODEL = 1024
"""The fewest samples for an estimate from lags, which are those of one sub-integration.

A shorter integration has no scatter to measure, and cuts off lags that matter.
"""
MIN_POWER_SIGMAS = 3.0
"""The standard errors that a point's power must reach.

With less, its coherence is a ratio of two noises.
"""
MAX_FALSE_ALARM = 1e-3
"""The greatest false-alarm probability at which a peak counts as a fringe."""
SURE_FALSE_ALARM = 1e-6
"""The false-alarm probability below which a fringe is sure enough to be evidence of a fault."""
MAX_WANDER_LOSS = 0.03
"""The greatest share of a fringe's amplitude that a wandering phase may cost unflagged."""
_INPUT_FLAGS = ("dead", "lost", "levels", "misfit", "unsteady")
_NOISE_CHANCE = 1e-4
"""The chance probability below which a correlation stands out of the noise."""


def flags_as_text(shape: tuple[int, ...], raised: dict[str, Any]) -> Array:
    """Return each row's flags joined by |, as a flat array.

    A dead input explains every other flag but `lost`, and so hides them.
    """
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


def flag_correlations(estimates: Estimates) -> RaisedFlags:
    """Return the flags of `correlate`, each (n_bins, n_pairs)."""
    few, alive = estimates.n < estimates.min_samples, ~estimates.dead
    tested = alive & ~few
    mismatched = estimates.level_mismatch.moves_rho & tested
    return {
        "dead": estimates.dead & (estimates.n >= MIN_INDEPENDENT_SAMPLES),
        "lost": estimates.n_missing > 0,
        "few": few & ((estimates.n > 0) | (estimates.n_missing <= 0)),
        "levels": (is_badly_set(estimates) & alive) | mismatched,
        "misfit": (estimates.is_misfit & ~mismatched | sticks(estimates)) & tested,
        "biased": (np.abs(estimates.bias) > estimates.error).any(axis=-1)
        | estimates.is_roughly_corrected,
        "boundary": estimates.boundary & alive,
        "unconverged": ~estimates.converged & alive,
        "tone": estimates.has_tones & tested,
        "unsteady": estimates.is_unsteady & tested,
    }


def flag_inputs(estimates: Estimates) -> RaisedFlags:
    """Return those flags of `correlate` that also hold for a spectrum or a fringe."""
    raised = flag_correlations(estimates)
    return {name: raised[name] for name in _INPUT_FLAGS} | {
        "biased": estimates.is_roughly_corrected
    }


def flag_spectra(
    estimates: Estimates,
    n_spectra: RealArray,
    power_significance: RealArray,
    at_edge: BoolArray,
    has_value: BoolArray,
    by_lines: RealArray,
) -> RaisedFlags:
    """Return the flags of `spectrum`, which broadcast to (n_bins, n_pairs, n_points).

    `by_lines` is the shift from shared lines, in each point's error bars.
    """
    has_samples = (estimates.n > 0)[..., None]
    few = n_spectra < MIN_INDEPENDENT_SAMPLES
    return {name: is_raised[..., None] for name, is_raised in flag_inputs(estimates).items()} | {
        "few": few & has_samples,
        "faint": (((power_significance < MIN_POWER_SIGMAS) & ~few) | (~has_value & ~at_edge))
        & has_samples,
        "edge": at_edge,
        "tone": (by_lines > 1) | estimates.has_tones[..., None],
    }


def flag_fringes(
    estimates: Estimates,
    false_alarm: RealArray,
    has_lines: BoolArray | bool = False,
    may_be_sidelobe: BoolArray | bool = False,
    was_alias: BoolArray | bool = False,
    wander_loss: RealArray | float = 0.0,
    wander_sigmas: RealArray | float = 0.0,
) -> RaisedFlags:
    """Return the flags of `fringe`, which broadcast to (1, n_pairs).

    A peak that `may_be_sidelobe` or `was_alias` hints at a fringe outside the search window.
    `wander_loss` is the share of the amplitude that a wandering phase costs.
    """
    searched = np.isfinite(false_alarm)
    detected = false_alarm <= MAX_FALSE_ALARM
    return flag_inputs(estimates) | {
        "few": ~searched & (estimates.n > 0) & ~estimates.dead,
        "tone": (has_lines | estimates.has_tones) & searched,
        "no_fringe": searched & ~detected,
        "window": (detected & may_be_sidelobe) | was_alias,
        "incoherent": detected
        & (wander_loss > MAX_WANDER_LOSS)
        & (wander_sigmas > SIGNIFICANT_SIGMAS),
    }


def note_if_only_noise(batches: Iterator[RowBatch], reporter: Reporter) -> Iterator[RowBatch]:
    """Pass rows on, and add a note if neither one nor all together stand out of the noise."""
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
        and squares < 1.1 * chdtri(n_values, _NOISE_CHANCE)
        and highest < -ndtri(_NOISE_CHANCE / n_values)
    ):
        reporter.note(
            "the two recordings show only noise at zero lag, as stations on the sky do. "
            "`qcorr fringe` searches for their delay and fringe rate."
        )
