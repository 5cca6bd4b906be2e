"""Each job's figures, drawn from its stored result alone."""

import warnings
from pathlib import Path

from matplotlib.figure import Figure

from rtegrad._report.captions import gradient_label
from rtegrad._report.fields import Figures, LeftOut
from rtegrad._report.jacobian_figures import jacobian_figures
from rtegrad._report.medium_figures import medium_figures
from rtegrad._report.optimize_figures import optimization_figures
from rtegrad._report.single_figures import single_figures
from rtegrad._report.study_figures import comparison_figures, convergence_figures, draw_convergence
from rtegrad._results.folder import write_whole
from rtegrad._results.result import Result

__all__ = ["draw_convergence", "draw_figures", "figures_of", "gradient_label", "save_figure"]

_BY_COMMAND = {
    "compare": comparison_figures,
    "convergence": convergence_figures,
    "jacobian": jacobian_figures,
    "optimize": optimization_figures,
}


def figures_of(result: Result) -> Figures:
    """At least one of them is a figure."""
    any_drawn = False
    for name, figure in _BY_COMMAND.get(result.command, single_figures)(result):
        any_drawn |= not isinstance(figure, LeftOut)
        yield name, figure
    if not any_drawn:
        yield from medium_figures(result, always=True)


def draw_figures(result: Result, folder: Path) -> tuple[list[Path], list[str]]:
    """The files, and notes on the figures that were left out."""
    paths, notes = [], []
    for name, figure in figures_of(result):
        if isinstance(figure, LeftOut):
            notes.append(figure.note)
        else:
            paths.append(folder / f"{name}.png")
            save_figure(figure, paths[-1])
    return paths, notes


def save_figure(figure: Figure, path: Path) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # such as a name's letters that the font lacks
        # Laying out here spares savefig a whole trial drawing.
        if (engine := figure.get_layout_engine()) is not None:
            engine.execute(figure)
            figure.set_layout_engine(None)
        quick = {"compress_level": 2}
        write_whole(
            path, lambda file: figure.savefig(file, format="png", dpi=150, pil_kwargs=quick)
        )
