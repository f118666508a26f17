"""Lay out a page of `fringe --plot` from the top down, in inches, with fonts in points."""

from typing import Any

from matplotlib.figure import Figure

from qcorr_cli.output.plots.fringe_page_text import TextLine

PAGE_WIDTH, _LEFT_MARGIN, _RIGHT_MARGIN = 10.0, 0.8, 0.35
GAP_BELOW_AXES = 0.75
"""The space for tick labels, an axis's name and the next part's title."""
LINE_SPACING = 1.45 / 72
"""The inches from one line to the next, per point of the font's size."""
ANSWER_COLOURS = {"all": "#1b7837", "some": "#b35806", "none": "#b2182b"}
PAGE_STYLE: Any = {"font.size": 8.5, "axes.titlesize": 9, "axes.titlelocation": "left"}


class Sheet:
    """A figure that is filled from the top down. `top` is the height in inches reached so far."""

    def __init__(self, height: float) -> None:
        self.figure = Figure(figsize=(PAGE_WIDTH, height), dpi=130)
        self.top = height

    def next_area(self, height: float, right: float = PAGE_WIDTH - _RIGHT_MARGIN) -> Any:
        """Return an area for axes that starts at `top`, and move `top` below it and its labels."""
        page_height = self.figure.get_figheight()
        edges: Any = {"top": self.top / page_height, "bottom": (self.top - height) / page_height}
        self.top -= height + GAP_BELOW_AXES
        return self.figure.add_gridspec(
            left=_LEFT_MARGIN / PAGE_WIDTH, right=right / PAGE_WIDTH, **edges
        )[0]

    def write(self, x: float, y: float, text: str, **style: Any) -> None:
        """Write text with its top at (x, y), in inches from the lower left corner."""
        self.figure.text(x, y, text, transform=self.figure.dpi_scale_trans, va="top", **style)

    def write_lines(self, x: float, y: float, lines: list[TextLine], size: float) -> None:
        """Write lines of fixed-width text downwards from (x, y), in a font of `size` points."""
        for number, line in enumerate(lines):
            self.write(
                x,
                y - number * size * LINE_SPACING,
                line.text,
                family="monospace",
                size=size,
                weight="bold" if line.is_heading else "normal",
                color=ANSWER_COLOURS["none"] if line.is_warning else "black",
            )
