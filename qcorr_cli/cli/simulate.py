"""What `qcorr simulate` does."""

import sys

from qcorr_cli.cli import forecast, process
from qcorr_cli.cli.console import working
from qcorr_cli.cli.wiring import Given
from qcorr_cli.commands.simulate import Simulator
from qcorr_cli.errors import UsageError
from qcorr_cli.output.sink import check_destinations
from qcorr_cli.parsing.options import Geometry, Manners, Model
from qcorr_cli.parsing.simulation import parse_simulation
from qcorr_cli.parsing.synthetic_options import Extras, Framing, Simulating


def simulate(given: Given) -> None:
    names, manners = given.names, given[Manners]
    if "-" in names:
        process.require_standard_output()
        if sys.stdout.isatty():
            raise UsageError("a recording cannot be shown on a terminal. Name a file, or pipe it.")
    check_destinations([*names], manners.overwrite, [])
    request = parse_simulation(
        names, given[Simulating], given[Extras], given[Framing], given[Model], given[Geometry]
    )
    with working(manners.quiet) as console:
        simulator = Simulator(request, console)
        for name, size in zip(names, simulator.sizes(), strict=True):
            if problem := forecast.lack_of_room(name, size):
                console.note(f"{problem} Give a shorter --duration.")
        simulator.write()
