"""Draw the noise of each estimator against ρ, for `qcorr theory figures`."""

from matplotlib.figure import Figure

from qcorr_cli.output.plot_data import NoiseFigure
from qcorr_cli.output.plots.style_and_saving import plain_text


@plain_text()
def draw_noise(noise: NoiseFigure) -> Figure:
    """Return a figure with a panel for each setting, and a line and points for each estimator."""
    n_panels = len(noise.panels)
    figure = Figure(figsize=(7, 1.5 + 3.2 * n_panels), dpi=110, layout="constrained")
    figure.suptitle("Lines: theory. Points: simulation.")
    axes = figure.subplots(n_panels, 1, sharex=True, squeeze=False)[:, 0]
    for axis, (title, curves) in zip(axes, noise.panels.items(), strict=True):
        for curve, style in zip(curves, ("-", "--", ":", "-.", "-"), strict=False):
            (line,) = axis.plot(curve.rho, curve.n_variance, style, label=curve.label)
            axis.errorbar(
                curve.simulated_rho,
                curve.simulated,
                curve.simulated_error,
                fmt="o",
                markersize=3,
                linewidth=0.8,
                color=line.get_color(),
            )
        axis.set(title=title, ylabel="N × variance", xlim=(-0.02, 1), ylim=(0, None))
        axis.grid(alpha=0.3)
        axis.legend(frameon=False)
    axes[-1].set_xlabel("ρ")
    return figure
