"""`qcorr spectrum`: coherence and power per frequency point."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qcorr_cli.errors import UsageError
from qcorr_cli.lags.spectra import SpectrumSums, lags_for, spectrum_sums
from qcorr_cli.lags.sums import band_frequencies
from qcorr_cli.measuring import flags
from qcorr_cli.measuring.method import method_provenance
from qcorr_cli.measuring.pairing import Pairing, PairSums, Tracking
from qcorr_cli.observation.spans import Span
from qcorr_cli.output.columns import SPECTRUM, Batch, Result
from qcorr_cli.reporter import Reporter
from qcorr_cli.request import Request

MIN_POINTS, MAX_POINTS = 16, 65536
MAX_VALUES = 1 << 21
"""Points of all pairs in one integration."""
_MEASURED = ("rho", "rho_err", "rho_imag", "rho_imag_err", "amp", "phase", "power_x", "power_y")


@dataclass(frozen=True)
class _SpectrumWork:
    pairing: Pairing
    n_points: int

    def __call__(self, span: Span) -> tuple[dict[int, PairSums], int]:
        pairing, found = self.pairing, {}
        for row, positions in pairing.pieces(span):
            signals = zip(pairing.signals(span, positions), pairing.tracks, strict=True)
            found[row] = PairSums(
                [
                    spectrum_sums(x, y, track, positions, self.n_points)
                    for (x, y, _), track in signals
                ]
            )
        return found, span.reached


def spectrum(request: Request, reporter: Reporter, n_points: int) -> Result:
    if not MIN_POINTS <= n_points <= MAX_POINTS:
        raise UsageError(f"--points {n_points} is out of range. Give {MIN_POINTS} to {MAX_POINTS}.")
    tracking = Tracking.open(request, reporter)
    observation, pairing = tracking.observation, tracking.pairing
    grid, n_lags = observation.grid, lags_for(n_points, tracking.is_complex)
    longest = min(grid.row_length, observation.expected_length or grid.row_length)
    if longest < 2 * n_lags:
        raise UsageError(
            f"--points {n_points} needs {2 * n_lags:,} samples per integration, and there are "
            f"{longest:,}. Give fewer points, or a longer --integration."
        )
    if abs(pairing.tracks[0].rate) * 2 * n_lags > 0.5:
        raise UsageError(
            "the delay drifts by half a sample within one transform. Give fewer --points."
        )
    if n_points * len(grid.pairs) > MAX_VALUES:
        raise UsageError(
            f"that makes {n_points * len(grid.pairs):,} points, and the limit is {MAX_VALUES:,}. "
            "Give fewer --points or --pairs."
        )
    frequencies = band_frequencies(n_points, tracking.is_complex) * float(
        grid.sample_rate or np.nan
    )
    if not grid.sample_rate:
        reporter.note("`freq` is empty without --sample-rate; the points are in rising order.")

    def batches() -> Iterator[Batch]:
        most_rows = int(np.clip(2**17 // (n_points * len(grid.pairs)), 1, 64))
        work = _SpectrumWork(pairing, n_points)
        for start, length, sums in tracking.rows(work, most_rows, at_least=8 * n_lags):
            pairs = [
                _points(each, n_points, tracking.input_flags(each, start, length, track))
                for each, track in zip(
                    sums.each if sums else [None] * len(grid.pairs), pairing.tracks, strict=True
                )
            ]
            yield {
                **grid.leading_columns(np.array([start]), np.array([length]), n_points),
                "freq": np.tile(frequencies, len(pairs)),
                **{name: np.concatenate([pair[name] for pair in pairs]) for name in pairs[0]},
            }

    provenance = tracking.provenance() | method_provenance(pairing.method) | {"points": n_points}
    return Result("spectrum", SPECTRUM, batches(), provenance, grid.start_ns, observation.paths)


def _points(sums: SpectrumSums | None, n_points: int, raised: dict[str, bool]) -> Batch:
    values = np.full((len(_MEASURED), n_points), np.nan)
    doubts = {}
    if sums and sums.n and not raised["dead"]:
        rho, real_error, imag_error = sums.coherence()
        power, noisy = sums.corrected[1:].real / sums.n, sums.noisy[1:].real / sums.n
        values[:] = [
            rho.real,
            real_error,
            rho.imag,
            imag_error,
            np.abs(rho),
            np.angle(rho, deg=True),
            *power,
        ]
        n_spectra = sums.n**2 / sums.variance[0]
        doubts["few"] = n_spectra < flags.FEW_SAMPLES
        doubts["faint"] = (power * np.sqrt(n_spectra) < 3 * noisy).any(axis=0) & ~doubts["few"]
        doubts["edge"] = sums.at_edge()
        doubts["faint"] |= np.isnan(rho) & ~doubts["edge"]
    return {
        "n": np.full(n_points, sums.n if sums else 0),
        **dict(zip(_MEASURED, values, strict=True)),
        "flags": flags.as_text((n_points,), **raised, **doubts),
    }
