"""What `qcorr theory noise`, `quantizer` and `table` do."""

from qcorr_cli.cli.rows import write_rows
from qcorr_cli.cli.wiring import Given
from qcorr_cli.commands import theory
from qcorr_cli.parsing.options import Writing
from qcorr_cli.parsing.synthetic_options import Designing, Ideal, NoiseCases, Partitioning
from qcorr_cli.parsing.theory import parse_design, parse_theory


def noise(given: Given) -> None:
    request = parse_theory(given[Ideal], given[NoiseCases])
    write_rows(lambda _: theory.noise(request), given[Writing])


def quantizer(given: Given) -> None:
    request = parse_design(given[Designing])
    write_rows(lambda _: theory.quantizer(request), given[Writing])


def table(given: Given) -> None:
    request = parse_theory(given[Ideal], NoiseCases())
    write_rows(lambda _: theory.table(request, given[Partitioning].samples), given[Writing])
