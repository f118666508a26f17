"""What `qcorr simulate` does."""

import sys

from qcorr_cli.cli import forecast, process
from qcorr_cli.cli.console import working
from qcorr_cli.cli.wiring import Given
from qcorr_cli.commands.simulate import Simulator
from qcorr_cli.errors import UsageError
from qcorr_cli.options.declarations import (
    BehaviourOptions,
    FramingOptions,
    GeometryOptions,
    InjectedSignalOptions,
    ModelOptions,
    SimulationOptions,
)
from qcorr_cli.options.parsing import parse_simulation
from qcorr_cli.output.destination import check_destinations


def simulate(given: Given) -> None:
    names, manners = given.names, given[BehaviourOptions]
    if "-" in names:
        process.require_standard_output()
        if sys.stdout.isatty():
            raise UsageError("a recording cannot be shown on a terminal. Name a file, or pipe it.")
    check_destinations([*names], manners.overwrite, [])
    request = parse_simulation(
        names,
        given[SimulationOptions],
        given[InjectedSignalOptions],
        given[FramingOptions],
        given[ModelOptions],
        given[GeometryOptions],
    )
    with working(manners.quiet) as console:
        simulator = Simulator(request, console)
        for name, size in zip(names, simulator.sizes(), strict=True):
            if problem := forecast.lack_of_room(name, size):
                console.note(f"{problem} Give a shorter --duration.")
        simulator.write()
