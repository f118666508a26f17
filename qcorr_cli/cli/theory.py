from pathlib import Path
from typing import Annotated

import typer

from qcorr_cli.cli.wiring import Overwrite, Quiet, examples, with_groups
from qcorr_cli.parsing.options import Designing, Ideal, NoiseCases, Writing

app = typer.Typer(help="Compute the paper's results.", no_args_is_help=True)


@app.command(epilog=examples("qcorr theory noise --bits 2 --rho 0.9,0.99"))
@with_groups
def noise(ideal: Ideal, cases: NoiseCases, writing: Writing) -> None:
    """Each estimator's bias and N × variance, and the bound, against ρ."""
    from qcorr_cli.cli.console import run
    from qcorr_cli.commands import theory

    run(lambda _: theory.noise(ideal, cases), writing)


@app.command(epilog=examples("qcorr theory quantizer", "qcorr theory quantizer --bits 2 --rho 0.9"))
@with_groups
def quantizer(designing: Designing, writing: Writing) -> None:
    """The best thresholds and weights, and their efficiency."""
    from qcorr_cli.cli.console import run
    from qcorr_cli.commands import theory

    run(lambda _: theory.quantizer(designing), writing)


@app.command(
    epilog=examples("qcorr theory table --samples 8", "qcorr theory table --samples 8 --rho 0.5")
)
@with_groups
def table(
    *,
    samples: Annotated[int, typer.Option(metavar="N", min=1, max=10**9, help="Per partition.")] = 8,
    ideal: Ideal,
    writing: Writing,
) -> None:
    """The MLE of every partition of a few samples; with --rho, its exact bias and noise."""
    from qcorr_cli.cli.console import run
    from qcorr_cli.commands import theory

    run(lambda _: theory.table(ideal, samples), writing)


@app.command(epilog=examples("qcorr theory figures -o figures"))
@with_groups
def figures(
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="For figure1.png to figure3.png.")
    ] = Path(),
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="Of the simulated points.")] = 0,
    trials: Annotated[int, typer.Option(metavar="N", min=10, max=10**5, help="Per point.")] = 1000,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Draw the paper's three figures, with simulated points."""
    from qcorr_cli.cli.console import working
    from qcorr_cli.commands.figures import paper_figures
    from qcorr_cli.output import plots
    from qcorr_cli.output.sink import check_destinations

    output.mkdir(parents=True, exist_ok=True)
    names = [str(output / f"figure{number}.png") for number in (1, 2, 3)]
    check_destinations([*names], overwrite, [])
    with working(quiet) as console:
        for name, figure in zip(names, paper_figures(seed, trials), strict=True):
            plots.save(plots.draw_noise(figure), name)
        console.say(f"wrote {', '.join(names)}")
