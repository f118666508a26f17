"""List the commands with their arguments, options and examples, and build the Typer app of them.

This is all that --help needs, so it imports no numerical library.
"""

from typing import Annotated, Any

import typer

from qcorr_cli import __version__
from qcorr_cli.cli.typer_commands import Command, PlainGroup
from qcorr_cli.options import declarations

_ONE_RECORDING = {
    "REC": "A file, - for standard input, or a directory or quoted glob of its parts."
}
_TWO_RECORDINGS = _ONE_RECORDING | {"REC2": "A second station's recording."}

_COMMANDS = [
    Command(
        "correlate",
        "Measure ρ, with errors, per channel and integration.",
        "correlate",
        _TWO_RECORDINGS,
        (*declarations.CORRELATE, declarations.ReportingOptions, declarations.SavingOptions),
        (
            "qcorr correlate file.vdif --bits 2 --estimator mle",
            "qcorr correlate a.vdif b.m5b --format Mark5B-512-8-2 -o rho.fits",
            "qcorr correlate a.vdif b.vdif --vex exp.vex -o rho.fits",
            "qcorr correlate a.vdif b.vdif --delay 4.29us --fringe-rate 12Hz",
            "qcorr correlate file.vdif --remove tones,bursts",
            "qcorr correlate pulsar.vdif --fold 33.7ms --bins 64 --integration all",
            "qcorr correlate counts.fits --integration 10s --estimator vanvleck",
        ),
    ),
    Command(
        "spectrum",
        "Measure coherence and power per frequency point.",
        "spectrum",
        _TWO_RECORDINGS,
        (*declarations.SPECTRUM, declarations.ReportingOptions),
        (
            "qcorr spectrum file.vdif --points 256 -o spectrum.fits",
            "qcorr spectrum file.vdif --pairs self --integration 100ms -o powers.fits",
            "qcorr spectrum maser.vdif --points 4096 --keep-tones --band-zero edge",
            "qcorr spectrum a.vdif b.vdif --delay 4.29us --integration all",
            "qcorr spectrum a.vdif b.vdif --vex exp.vex --pairs cross",
        ),
    ),
    Command(
        "fringe",
        "Search for the delay and fringe rate between stations.",
        "fringe",
        _TWO_RECORDINGS | {"REC3...": "More stations' recordings, with --vex."},
        (*declarations.FRINGE, declarations.ReportingOptions, declarations.DrawingOptions),
        (
            "qcorr fringe a.vdif b.vdif --vex exp.vex --plot test.pdf",
            "qcorr fringe ef.vdif mc.vdif o8.vdif tr.vdif --vex exp.vex --baselines all",
            "qcorr fringe a.vdif b.vdif --vex exp.vex --stations Fd,Hn --combine",
            "qcorr fringe a.vdif b.vdif --max-delay 50ms --pairs 0:0 --duration 100ms",
            "qcorr fringe a.vdif b.vdif --delay 10ms --delay-rate 1us/s --sky-freq 8.4GHz",
            'qcorr fringe a.vdif b.vdif --sky-freq 8.4GHz --source "03:19:48 +41:30:42" \\',
            "    --position 4033947,486991,4900431 --position 3370966,711466,5349664",
        ),
    ),
    Command(
        "info",
        "Say what a recording holds, and what is wrong with it.",
        "info",
        _ONE_RECORDING,
        (*declarations.INFO, declarations.InfoOutputOptions),
        (
            "qcorr info file.vdif",
            "qcorr info file.m5b --format Mark5B-512-8-2 --json",
            "qcorr info file.vdif --duration all --strict",
            "qcorr info fd.vdif --vex exp.vex",
        ),
    ),
    Command(
        "plot",
        "Draw a result of correlate, spectrum or fringe.",
        "plot",
        {"RESULT": "A CSV, ECSV or FITS file, or - for standard input."},
        (declarations.PictureOptions, declarations.BehaviourOptions),
        (
            "qcorr plot rho.csv -o rho.png",
            "qcorr plot spectrum.fits --db -o spectrum.pdf",
            "qcorr plot powers.fits --waterfall",
        ),
    ),
    Command(
        "simulate",
        "Write recordings with a known answer.",
        "simulate",
        {
            "OUT": "The file to write, or - for standard output. A .m5b is Mark5B, and else VDIF.",
            "OUT2": "A second station's recording.",
        },
        (
            declarations.SimulationOptions,
            declarations.InjectedSignalOptions,
            declarations.FramingOptions,
            declarations.GeometryOptions,
            declarations.ModelOptions,
            declarations.BehaviourOptions,
        ),
        (
            "qcorr simulate dual.vdif --rho 0.1,0.9 --threads 2",
            "qcorr simulate a.vdif b.m5b --rho 0.05 --delay 4.29us --fringe-rate 12Hz",
            "qcorr simulate ea.vdif we.vdif --vex exp.vex --stations Ea,We --delay 1.5us",
            "qcorr simulate pulsar.vdif --rho 0 --duration 1s --pulse 33.7ms:0.05:2:0.8",
            "qcorr simulate radar.vdif --comb 1MHz:0.02 --burst 1ms:3us:1000:5.3MHz",
        ),
    ),
]

_THEORY_COMMANDS = [
    Command(
        "noise",
        "Each estimator's bias and N × variance, and the bound, against ρ.",
        "theory_noise",
        {},
        (
            declarations.IdealQuantizerOptions,
            declarations.NoiseCurveOptions,
            declarations.WritingOptions,
        ),
        ("qcorr theory noise --bits 2 --rho 0.9,0.99",),
    ),
    Command(
        "quantizer",
        "The best thresholds and weights, and their efficiency.",
        "theory_quantizer",
        {},
        (declarations.QuantizerDesignOptions, declarations.WritingOptions),
        ("qcorr theory quantizer", "qcorr theory quantizer --bits 2 --rho 0.9"),
    ),
    Command(
        "table",
        "The MLE of every partition of a few samples; with --rho, its exact bias and noise.",
        "theory_table",
        {},
        (
            declarations.SmallTableOptions,
            declarations.IdealQuantizerOptions,
            declarations.WritingOptions,
        ),
        ("qcorr theory table --samples 8", "qcorr theory table --samples 8 --rho 0.5"),
    ),
    Command(
        "figures",
        "Draw the paper's three figures, with simulated points.",
        "theory_figures",
        {},
        (declarations.FigureOptions, declarations.BehaviourOptions),
        ("qcorr theory figures -o figures",),
    ),
]

_EPILOG = """\
Examples:
  qcorr info file.vdif
  qcorr correlate file.vdif --bits 2 --estimator mle
  qcorr fringe a.vdif b.vdif --vex exp.vex --plot test.pdf

Exit codes: 0 done, 1 bad input or I/O, 2 bad usage, 3 flagged under --strict."""


def _command_group(commands: list[Command], **settings: Any) -> typer.Typer:
    """Return a Typer app that holds these commands and has plain help. `settings` go to Typer."""
    group = typer.Typer(
        cls=PlainGroup,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
        **settings,
    )
    for command in commands:
        command.add_to(group)
    return group


app = _command_group(_COMMANDS, epilog=_EPILOG)
app.add_typer(_command_group(_THEORY_COMMANDS, help="Compute the paper's results."), name="theory")


def _show_version(is_requested: bool) -> None:
    if is_requested:
        typer.echo(f"qcorr {__version__}")
        raise typer.Exit


# Typer prints this function's docstring as the summary in `qcorr --help`.
@app.callback()
def _top_level_options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Correlate quantized radio baseband: ρ per channel, right at any ρ, with honest errors."""
