"""`qcorr correlate` with a model: complex ρ from lag products."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from qcorr_cli.counting.counters import make_counter
from qcorr_cli.counting.plan import TablePlan
from qcorr_cli.lags.band import BandSums, band_sums
from qcorr_cli.measuring import flags
from qcorr_cli.measuring.method import method_provenance
from qcorr_cli.measuring.pairing import Pairing, PairSums, Tracking
from qcorr_cli.observation.spans import Span
from qcorr_cli.output.columns import CORRELATE, Batch, Result
from qcorr_cli.recording.blocks import Block
from qcorr_cli.reporter import Reporter
from qcorr_cli.request import Request
from qcorr_cli.stats.pairs import part_weights
from qcorr_cli.stats.quantizer import bits_of
from qcorr_cli.stats.sampler import Method, choose_levels
from qcorr_cli.stats.solution import TOLERATED_SHIFT, UNCORRECTED
from qcorr_cli.stats.tables import fit_tables
from qcorr_cli.stats.theory import bound_for

_FEW_SAMPLES = 1024
"""The shortest transform; in a shorter row the lags that matter are cut off."""


@dataclass(frozen=True)
class _BandWork:
    pairing: Pairing

    def __call__(self, span: Span) -> tuple[dict[int, PairSums], int]:
        pairing, method = self.pairing, self.pairing.method
        fitted = method.sigma == "fit" or method.estimator == "pearson"
        found = {}
        for row, positions in pairing.pieces(span):
            length = min(pairing.row_length, pairing.expected_length or pairing.row_length)
            whole = range(row * pairing.row_length, row * pairing.row_length + length)
            each = []
            for index, (x, y, blocks) in enumerate(pairing.signals(span, positions)):
                by_tables = None
                if method.estimator == "mle" and fitted:
                    by_tables = partial(self._by_tables, blocks, span, positions, index, x.compiled)
                each.append(
                    band_sums(x, y, pairing.tracks[index], positions, whole, fitted, by_tables)
                )
            found[row] = PairSums(each)
        return found, span.reached

    def _by_tables(
        self,
        blocks: tuple[Block, Block],
        span: Span,
        positions: range,
        index: int,
        compiled: bool,
        shift: int,
    ) -> complex:
        pairing, (x_zero, y_zero) = self.pairing, span.zeros
        start, stop = x_zero + positions.start, x_zero + positions.stop
        pair = pairing.pairs[index : index + 1]
        plan = TablePlan(
            blocks[0].coding,
            blocks[1].coding,
            pair,
            y_zero - x_zero + shift,
            start,
            len(positions),
            1,
        )
        counter = make_counter(plan, compiled)
        counter.add(*blocks, start, stop)
        tables = np.moveaxis(counter.tables()[0, 0], 0, -1)
        mle, van_vleck = (
            fit_tables(tables, replace(pairing.method, estimator=name))
            for name in ("mle", "vanvleck")
        )
        change = np.where(mle.dead, 0, mle.solution.rho - van_vleck.solution.rho)
        if pairing.tracks[index].conjugate:
            change[1::2] *= -1
        return complex(*part_weights(len(change)) @ change)


def correlate_with_model(request: Request, reporter: Reporter) -> Result:
    tracking = Tracking.open(request, reporter)
    grid, method = tracking.observation.grid, tracking.pairing.method
    n_levels = min(
        side.coding.n_levels for side in (tracking.observation.x, tracking.observation.y)
    )

    def batches() -> Iterator[Batch]:
        for start, length, sums in tracking.rows(_BandWork(tracking.pairing), most_rows=64):
            rows = [
                _row(each, method, tracking.input_flags(each, start, length, track))
                for each, track in zip(
                    sums.each if sums else [None] * len(grid.pairs),
                    tracking.pairing.tracks,
                    strict=True,
                )
            ]
            yield {
                **grid.leading_columns(np.array([start]), np.array([length])),
                **{name: np.array([row.get(name, np.nan) for row in rows]) for name in _MEASURED},
                "bits": np.full(len(rows), bits_of(method.n_levels(n_levels))),
            }

    provenance = tracking.provenance() | method_provenance(method) | {"complex": True}
    return Result(
        "correlate", CORRELATE, batches(), provenance, grid.start_ns, tracking.observation.paths
    )


_MEASURED = [column.name for column in CORRELATE[5:] if column.name != "bits"]


def _row(sums: BandSums | None, method: Method, raised: dict[str, bool]) -> dict[str, object]:
    estimator = method.estimator
    if estimator == "mle" and not (sums and 2 * sums.n_by_tables > sums.n):
        estimator = "vanvleck"
    if estimator == "rq" and method.sigma == "known":
        estimator = "vanvleck"
    row: dict[str, object] = {"n": sums.n if sums else 0, "estimator": estimator}
    if sums and sums.n and not raised["dead"]:
        rho, errors = sums.rho, np.sqrt([sums.variance(0), sums.variance(np.pi / 2)])
        raised = raised | {"few": sums.n < _FEW_SAMPLES, "boundary": abs(rho) >= 1 - 1e-6}
        x, y = (choose_levels(counts, method)[0] for counts in (sums.x_counts, sums.y_counts))
        bound = bound_for(x, y, np.full(x.step.size, rho.real)).mean() / (sums.n * x.step.size)
        if method.sigma == "known":
            raised["levels"] |= _levels_mislead(sums, method, errors[0])
        if estimator in UNCORRECTED:
            plain = sums.uncorrected / sums.n
            errors *= np.clip(abs(plain) / (abs(rho) + 1e-30), 0.5, 1)
            rho, raised["biased"] = plain, abs(plain - rho) > errors.min()
        row |= {
            "rho": rho.real,
            "rho_imag": rho.imag,
            "rho_err": errors[0],
            "rho_imag_err": errors[1],
        }
        row |= {
            "rho_crb": np.sqrt(bound),
            "threshold_x": x.step.mean(),
            "threshold_y": y.step.mean(),
        }
    return row | {"flags": flags.as_text((), **raised)[0]}


def _levels_mislead(sums: BandSums, method: Method, error: float) -> bool:
    """Whether the inputs' power is far enough from nominal to move ρ."""
    gain = 1.0
    for counts in (sums.x_counts, sums.y_counts):
        weights = choose_levels(counts, replace(method, bits=None))[0].weights
        gain *= np.sqrt((counts * weights**2).sum() / counts.sum())
    unexplained = abs(gain - 1) - flags.SIGNIFICANT / np.sqrt(sums.n)
    return bool(unexplained > TOLERATED_SHIFT and unexplained * abs(sums.rho) > error)
