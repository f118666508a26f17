"""The `qcorr` command. Heavy imports wait inside the commands, so that --help is quick."""

import gc
import io
import os
import sys
from typing import Annotated

import typer

from qcorr_cli import __version__
from qcorr_cli.cli import correlate, fringe, info, plot, simulate, spectrum, theory
from qcorr_cli.cli.wiring import examples, with_groups
from qcorr_cli.errors import QcorrError

app = typer.Typer(
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode="rich",
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog=examples(
        "qcorr info file.vdif",
        "qcorr correlate file.vdif --bits 2 --estimator mle",
        "qcorr fringe a.vdif b.vdif --plot fringe.png",
        "Exit codes: 0 done, 1 bad input or I/O, 2 bad usage, 3 flagged under --strict.",
    ),
)
for _module in (correlate, spectrum, fringe, info, plot, simulate):
    _name = _module.__name__.rpartition(".")[2]
    app.command(_name, epilog=_module.EXAMPLES)(with_groups(getattr(_module, _name)))
app.add_typer(theory.app, name="theory")


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"qcorr {__version__}")
        raise typer.Exit


@app.callback()
def _common(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Correlate quantized radio baseband: ρ per channel, right at any ρ, with honest errors."""


def main() -> None:
    # qcorr runs its own threads; a second pool inside BLAS would only spin against them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make 10⁵ objects that live to the end. Searching them for garbage, again and again
    # and once more at exit, would take a third of a small job's time.
    gc.set_threshold(50_000)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # not every locale has the help's ρ and σ
    try:
        app(prog_name="qcorr")
    except (QcorrError, OSError, MemoryError) as error:
        from qcorr_cli.output.text import printable

        text = str(error) or "out of memory. Use fewer --workers or --pairs."
        print(f"qcorr: error: {printable(text)}", file=sys.stderr)
        sys.exit(getattr(error, "exit_code", 1))
    finally:
        gc.freeze()
