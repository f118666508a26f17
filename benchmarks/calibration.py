"""Check the error bars against the scatter, and print Markdown: python -m benchmarks.calibration

Every case is a simulated recording, counted once and then estimated in each way from its saved
counts. Arguments choose the bit depths, and ROWS=N sets the integrations of each case.
"""

import itertools
import os
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

import qcorr_cli
from qcorr_cli.commands.correlate import correlate
from qcorr_cli.commands.simulate import Simulator
from qcorr_cli.notes_and_progress import Reporter
from qcorr_cli.options import declarations
from qcorr_cli.options import declarations as synthetic
from qcorr_cli.options.parsing import make_request, parse_simulation

RHOS = (0.0, 0.5, 0.9, 0.99)
ESTIMATORS = ("mle", "vanvleck", "rq")
SIGMA_MODES = ("fit", "known", "window")
ALL_WAYS = tuple(itertools.product(ESTIMATORS, SIGMA_MODES))
_PHASE = np.exp(0.5j)


@dataclass(frozen=True)
class Case:
    rho: float
    bits: int
    is_complex: bool
    coloured: bool
    """The signal fills an eighth of the band."""
    n_rows: int = 1000
    integration_length: int = 1 << 15


@dataclass(frozen=True)
class Outcome:
    case: Case
    estimator: str
    sigma: str
    ratios: list[float]
    """Scatter over the error bar, for each part of ρ."""
    biases: list[float]
    """In error bars."""
    flagged: float
    flags: list[str]
    at_boundary: float
    """The share of the rows that are flagged `boundary` and nothing else."""
    error: float
    """The rms error bar of the real part."""
    to_bound: float
    """The real part's scatter over rho_crb."""


def run(case: Case, ways=ALL_WAYS) -> list[Outcome]:
    rho = case.rho * _PHASE if case.is_complex else case.rho
    signal = synthetic.SimulationOptions(
        rho=str(rho),
        duration=f"{case.n_rows * case.integration_length}samples",
        seed=case.bits + 10 * case.is_complex + 20 * case.coloured + int(4000 * case.rho),
        bandpass=("-1MHz:3MHz" if case.is_complex else "1MHz:3MHz") if case.coloured else None,
    )
    selection = declarations.SelectionOptions(
        duration=signal.duration, integration=f"{case.integration_length}samples"
    )
    outcomes = []
    with tempfile.TemporaryDirectory() as folder:
        recording, counts = (str(Path(folder) / name) for name in ("a.vdif", "counts.fits"))
        framing = synthetic.FramingOptions(bits=case.bits, complex=case.is_complex)
        groups = (
            signal,
            synthetic.InjectedSignalOptions(),
            framing,
            declarations.ModelOptions(),
            declarations.GeometryOptions(),
        )
        Simulator(parse_simulation([recording], *groups), Reporter()).write()
        request = make_request([recording], selection, declarations.WorkerOptions(workers=1))
        list(correlate(request, Reporter(), counts).batches)
        for estimator, sigma in ways:
            mode = (
                {"sigma_window": f"{8 * case.integration_length}samples"}
                if sigma == "window"
                else {"sigma": sigma}
            )
            rows = qcorr_cli.correlate(counts, estimator=estimator, **mode)
            parts = {"rho": np.real(rho), "rho_imag": np.imag(rho)}
            names = list(parts)[: 1 + case.is_complex]
            errors = {name: np.sqrt(np.mean(rows[f"{name}_err"] ** 2)) for name in names}
            outcomes.append(
                Outcome(
                    case,
                    estimator,
                    sigma,
                    [np.std(rows[name]) / errors[name] for name in names],
                    [(np.mean(rows[name]) - parts[name]) / errors[name] for name in names],
                    np.mean(rows["flags"] != ""),
                    sorted(set(rows["flags"].tolist()) - {""}),
                    np.mean(rows["flags"] == "boundary"),
                    errors["rho"],
                    np.std(rows["rho"]) / np.mean(rows["rho_crb"]),
                )
            )
    return outcomes


def is_within_limits(outcome: Outcome) -> bool:
    """With fewer than 1,000 rows, the limits widen as the noise of the figures does."""
    slack = np.sqrt(max(1000 / outcome.case.n_rows, 1))
    return (
        all(abs(ratio - 1) < 0.1 * slack for ratio in outcome.ratios)
        and all(abs(bias) < 0.15 * slack for bias in outcome.biases)
        and outcome.flagged < 0.01
    )


def _case(rho: float, bits: int, is_complex: bool, coloured: bool) -> Case:
    """8-bit tables take far longer to fit, so there are half as many."""
    n_rows = int(os.environ.get("ROWS", 4000)) // (2 if bits == 8 else 1)
    return Case(rho, bits, is_complex, coloured, n_rows, 1 << 13)


def _is_within_5_percent(outcome: Outcome) -> bool:
    return is_within_limits(outcome) and all(abs(ratio - 1) < 0.05 for ratio in outcome.ratios)


def _is_cut_off(outcome: Outcome) -> bool:
    """With σ assumed, Van Vleck is so noisy at ρ = 0.99 that it often ends at 1, and says so."""
    return outcome.at_boundary > 0.01


def _run_until_uncut(case: Case) -> list[Outcome]:
    """Repeat the ways that are cut off at 1, in integrations that put 1 at 2.7σ from the truth."""
    outcomes = run(case)
    if not (cut_off := [outcome for outcome in outcomes if _is_cut_off(outcome)]):
        return outcomes
    factor = int(np.ceil((2.7 * cut_off[0].error / (1 - case.rho)) ** 2))
    longer = replace(
        case, integration_length=case.integration_length * factor, n_rows=min(case.n_rows, 2000)
    )
    print(f"Repeated as {longer}", file=sys.stderr, flush=True)
    repeated = run(longer, [(outcome.estimator, outcome.sigma) for outcome in cut_off])
    return [outcome for outcome in outcomes if not _is_cut_off(outcome)] + repeated


def main(depths: list[int]) -> None:
    kinds = list(itertools.product(depths, (False, True), (False, True)))
    print(
        "| Bits | Samples | Noise | Scatter ÷ error | Largest bias | Most flagged | Most at 1 "
        "| MLE ÷ bound |\n|--:|---|---|---|--:|--:|--:|---|"
    )
    misses = []
    with ProcessPoolExecutor() as pool:
        results = pool.map(_run_until_uncut, [_case(rho, *kind) for kind in kinds for rho in RHOS])
        for bits, is_complex, coloured in kinds:
            outcomes = [outcome for _ in RHOS for outcome in next(results)]
            misses += [o for o in outcomes if not _is_within_5_percent(o)]
            flagged = max(outcome.flagged - outcome.at_boundary for outcome in outcomes)
            at_boundary = max(outcome.at_boundary for outcome in outcomes)
            ratios = [ratio for outcome in outcomes for ratio in outcome.ratios]
            bounds = [o.to_bound for o in outcomes if o.estimator == "mle"]
            print(
                f"| {bits} | {'complex' if is_complex else 'real'} "
                f"| {'coloured' if coloured else 'white'} | {min(ratios):.2f}–{max(ratios):.2f} "
                f"| {max(abs(bias) for o in outcomes for bias in o.biases):.2f} "
                f"| {flagged:.2%} | {at_boundary:.2%} | {min(bounds):.2f}–{max(bounds):.2f} |",
                flush=True,
            )
    for miss in misses:
        print(
            f"Outside the limits: {miss.case}, {miss.estimator}, {miss.sigma}: ratio "
            f"{np.round(miss.ratios, 2)}, bias {np.round(miss.biases, 2)}, "
            f"{miss.flagged:.1%} flagged {' or '.join(miss.flags)}"
        )


if __name__ == "__main__":
    main([int(word) for word in sys.argv[1:]] or [1, 2, 4, 8])
