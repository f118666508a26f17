"""Carry out each command of the command line, from its options to its files and exit code.

The computing is done in `qcorr_cli.commands`, which the Python API shares. Each function here
imports what it alone needs, so that no command waits for the libraries of another.
"""

import sys
from pathlib import Path

import typer

from qcorr_cli.cli import process_setup
from qcorr_cli.cli.console import Console, job_console
from qcorr_cli.cli.typer_commands import Invocation
from qcorr_cli.errors import UsageError
from qcorr_cli.options import declarations
from qcorr_cli.output.destination import Sink, check_destinations


def correlate(invocation: Invocation) -> None:
    """Run `qcorr correlate`: write its rows, and its counts under --save-counts."""
    from qcorr_cli.cli.result_writing import write_rows
    from qcorr_cli.commands.correlate import correlate as job
    from qcorr_cli.options.parsing import make_request

    request = make_request(invocation.names, *invocation.groups)
    counts_path = invocation[declarations.SavingOptions].save_counts
    write_rows(
        lambda reporter: job(request, reporter, counts_path),
        invocation[declarations.ReportingOptions],
        counts_path,
    )


def spectrum(invocation: Invocation) -> None:
    """Run `qcorr spectrum`, and write its rows."""
    from qcorr_cli.cli.result_writing import write_rows
    from qcorr_cli.commands.spectrum import spectrum as job
    from qcorr_cli.options.parsing import make_request

    request = make_request(invocation.names, *invocation.groups)
    n_points = invocation[declarations.ResolutionOptions].points
    write_rows(
        lambda reporter: job(request, reporter, n_points), invocation[declarations.ReportingOptions]
    )


def fringe(invocation: Invocation) -> None:
    """Run `qcorr fringe`: write its rows, then its advice, and its page under --plot."""
    from qcorr_cli.cli.result_writing import write_rows
    from qcorr_cli.commands.fringe import Conclusion
    from qcorr_cli.commands.fringe import fringe as job
    from qcorr_cli.options.parsing import make_request

    plot_path = invocation[declarations.DrawingOptions].plot
    wants_pages = False
    if plot_path is not None:
        from qcorr_cli.output import plots

        # This also refuses a bad name before the search, and not after it.
        wants_pages = plots.picture_type(plot_path) == "pdf" or len(invocation.names) <= 2
    request, conclusion = (
        make_request(invocation.names, *invocation.groups),
        Conclusion(wants_pages),
    )

    def conclude(console: Console) -> bool:
        for note in conclusion.notes:
            console.note(note)
        console.verbatim(conclusion.closing_lines)
        if plot_path is not None and conclusion.network:
            pages = map(plots.draw_page, conclusion.pages)
            plots.save(plots.draw_network(conclusion.network), plot_path, pages)
        elif plot_path is not None and conclusion.pages:
            plots.save(plots.draw_page(conclusion.pages[0]), plot_path)
        elif plot_path is not None:
            console.note(f"{plot_path} is not written, as no pair had samples to search.")
        return conclusion.is_incomplete

    write_rows(
        lambda reporter: job(request, reporter, conclusion),
        invocation[declarations.ReportingOptions],
        plot_path,
        conclude,
    )


def info(invocation: Invocation) -> None:
    """Run `qcorr info`, and print its report as text or as JSON."""
    import json

    from qcorr_cli.cli.result_writing import FLAGGED_EXIT_CODE
    from qcorr_cli.commands.info import info as job
    from qcorr_cli.options.parsing import make_request
    from qcorr_cli.output.info_report import describe_recording

    request = make_request(invocation.names, *invocation.groups)
    options = invocation[declarations.InfoOutputOptions]
    process_setup.require_standard_output()
    with job_console(options.quiet) as console:
        report = job(request, console)
    text = json.dumps(report, indent=2) if options.json else describe_recording(report)
    Sink(None).append(f"{text}\n".encode())
    if options.strict and not report["ok"]:
        raise typer.Exit(FLAGGED_EXIT_CODE)


def plot(invocation: Invocation) -> None:
    """Run `qcorr plot`: read a stored result, and save its picture."""
    from qcorr_cli.output import plots
    from qcorr_cli.output.result_reader import read_result

    (result_name,) = invocation.names
    options = invocation[declarations.PictureOptions]
    output = options.output
    behaviour = invocation[declarations.BehaviourOptions]
    if result_name == "-" and output is None:
        raise UsageError("a result from standard input has no name. Give -o, as -o rho.png.")
    result = read_result(result_name)
    picture_name = str(Path(result_name).with_suffix(".png")) if output is None else output
    check_destinations([picture_name], behaviour.overwrite, [Path(result_name)])
    plots.save(plots.draw_result(result, result_name, options.db, options.waterfall), picture_name)
    if options.waterfall and not result.columns["time"].any():
        Console(behaviour.quiet).note(
            f"{result_name} has only one time. Give `qcorr spectrum` a shorter --integration, and "
            "--sample-rate if it asks for that."
        )
    if output is None:
        Console(behaviour.quiet).say(f"wrote {picture_name}")


def simulate(invocation: Invocation) -> None:
    """Run `qcorr simulate`, with a note first if a recording will not fit on its disk."""
    from qcorr_cli.cli import disk_space
    from qcorr_cli.commands.simulate import Simulator
    from qcorr_cli.options.parsing import parse_simulation

    names, behaviour = invocation.names, invocation[declarations.BehaviourOptions]
    if "-" in names:
        process_setup.require_standard_output()
        if sys.stdout.isatty():
            raise UsageError("a recording cannot be shown on a terminal. Name a file, or pipe it.")
    check_destinations([*names], behaviour.overwrite, [])
    request = parse_simulation(
        names,
        invocation[declarations.SimulationOptions],
        invocation[declarations.InjectedSignalOptions],
        invocation[declarations.FramingOptions],
        invocation[declarations.ModelOptions],
        invocation[declarations.GeometryOptions],
    )
    with job_console(behaviour.quiet) as console:
        simulator = Simulator(request, console)
        for name, n_bytes in zip(names, simulator.sizes(), strict=True):
            if warning := disk_space.shortage_warning(name, n_bytes):
                console.note(f"{warning} Give a shorter --duration.")
        simulator.write()


def theory_noise(invocation: Invocation) -> None:
    """Run `qcorr theory noise`, and write its rows."""
    from qcorr_cli.cli.result_writing import write_rows
    from qcorr_cli.commands import theory
    from qcorr_cli.options.parsing import parse_theory

    request = parse_theory(
        invocation[declarations.IdealQuantizerOptions], invocation[declarations.NoiseCurveOptions]
    )
    write_rows(lambda _: theory.noise(request), invocation[declarations.WritingOptions])


def theory_quantizer(invocation: Invocation) -> None:
    """Run `qcorr theory quantizer`, and write its rows."""
    from qcorr_cli.cli.result_writing import write_rows
    from qcorr_cli.commands import theory
    from qcorr_cli.options.parsing import parse_quantizer_design

    request = parse_quantizer_design(invocation[declarations.QuantizerDesignOptions])
    write_rows(lambda _: theory.quantizer(request), invocation[declarations.WritingOptions])


def theory_table(invocation: Invocation) -> None:
    """Run `qcorr theory table`, and write its rows."""
    from qcorr_cli.cli.result_writing import write_rows
    from qcorr_cli.commands import theory
    from qcorr_cli.options.parsing import parse_theory

    request = parse_theory(
        invocation[declarations.IdealQuantizerOptions], declarations.NoiseCurveOptions()
    )
    n_samples = invocation[declarations.SmallTableOptions].samples
    write_rows(lambda _: theory.table(request, n_samples), invocation[declarations.WritingOptions])


def theory_figures(invocation: Invocation) -> None:
    """Run `qcorr theory figures`, and save the paper's three figures in a folder."""
    from qcorr_cli.commands.paper_figures import paper_figures
    from qcorr_cli.output import plots

    options = invocation[declarations.FigureOptions]
    behaviour = invocation[declarations.BehaviourOptions]
    folder = Path(options.output)
    folder.mkdir(parents=True, exist_ok=True)
    names = [str(folder / f"figure{number}.png") for number in (1, 2, 3)]
    check_destinations([*names], behaviour.overwrite, [])
    with job_console(behaviour.quiet) as console:
        for name, figure in zip(names, paper_figures(options.seed, options.trials), strict=True):
            plots.save(plots.draw_noise(figure), name)
        console.say(f"wrote {', '.join(names)}")
