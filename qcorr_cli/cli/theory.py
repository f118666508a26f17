"""What `qcorr theory noise`, `quantizer` and `table` do."""

from qcorr_cli.cli.rows import write_rows
from qcorr_cli.cli.wiring import Given
from qcorr_cli.commands import theory
from qcorr_cli.options.declarations import (
    IdealQuantizerOptions,
    NoiseCurveOptions,
    QuantizerDesignOptions,
    SmallTableOptions,
    WritingOptions,
)
from qcorr_cli.options.parsing import parse_design, parse_theory


def noise(given: Given) -> None:
    request = parse_theory(given[IdealQuantizerOptions], given[NoiseCurveOptions])
    write_rows(lambda _: theory.noise(request), given[WritingOptions])


def quantizer(given: Given) -> None:
    request = parse_design(given[QuantizerDesignOptions])
    write_rows(lambda _: theory.quantizer(request), given[WritingOptions])


def table(given: Given) -> None:
    request = parse_theory(given[IdealQuantizerOptions], NoiseCurveOptions())
    write_rows(
        lambda _: theory.table(request, given[SmallTableOptions].samples), given[WritingOptions]
    )
