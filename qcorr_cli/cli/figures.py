"""What `qcorr theory figures` does."""

from pathlib import Path

from qcorr_cli.cli.console import working
from qcorr_cli.cli.wiring import Given
from qcorr_cli.commands.paper_figures import paper_figures
from qcorr_cli.options.declarations import BehaviourOptions, FigureOptions
from qcorr_cli.output import plots
from qcorr_cli.output.destination import check_destinations


def figures(given: Given) -> None:
    wanted, manners = given[FigureOptions], given[BehaviourOptions]
    folder = Path(wanted.output)
    folder.mkdir(parents=True, exist_ok=True)
    names = [str(folder / f"figure{number}.png") for number in (1, 2, 3)]
    check_destinations([*names], manners.overwrite, [])
    with working(manners.quiet) as console:
        for name, figure in zip(names, paper_figures(wanted.seed, wanted.trials), strict=True):
            plots.save(plots.draw_noise(figure), name)
        console.say(f"wrote {', '.join(names)}")
