"""Draw results with matplotlib, without a display, and save them as PNG, PDF or SVG.

The pictures are those of `qcorr plot`, of `fringe --plot` and of `theory figures`.
"""

from qcorr_cli.output.plots.fringe_page import draw_page
from qcorr_cli.output.plots.network_page import draw_network
from qcorr_cli.output.plots.noise_curves import draw_noise
from qcorr_cli.output.plots.result_plots import draw_result
from qcorr_cli.output.plots.style_and_saving import picture_type, save

__all__ = ["draw_network", "draw_noise", "draw_page", "draw_result", "picture_type", "save"]
