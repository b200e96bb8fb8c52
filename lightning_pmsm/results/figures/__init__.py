"""Figures of one run or several. They use Matplotlib's objects only, so a user's pyplot state is left alone."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from lightning_pmsm.files import written_whole
from lightning_pmsm.results.evaluator import Evaluator
from lightning_pmsm.results.figures import (
    body,
    closed_loop,
    fields,
    fit,
    focus,
    history,
    marginals,
    modes,
    motion,
    ranges,
    vectors,
)
from lightning_pmsm.results.figures.drawing import DPI, with_units
from lightning_pmsm.results.figures.view import View
from lightning_pmsm.results.folder import RunFolder

KINDS: dict[str, Callable[[View], Figure | None]] = {
    "solution": lambda view: (modes.modes_figure if view.modes else fields.solution_figure)(view),
    "error": lambda view: None if view.problem.eigenvalue and not view.problem.exact else fields.error_figure(view),
    "spectrum": modes.spectrum_figure,
    "focus": focus.focus_figure,
    "paths": closed_loop.paths_figure,
    "samples": motion.samples_figure,
    "marginals": marginals.marginals_figure,
    "outputs": ranges.outputs_figure,
    "data": fit.data_figure,
    "history": lambda view: history.history_figure([view]),
}
"""Every run draws these figures. A function returns None where the run folder lacks its data."""
FILES = {kind: f"{kind}.png" for kind in KINDS} | {"body": "body.html", "animation": "animation.gif"}
"""All that `draw` can write."""
OF_A_RUN = (*KINDS, "body")


def view_of(
    solution: Evaluator,
    folder: RunFolder | None,
    fixed: Mapping[str, float] | None = None,
    times: Sequence[float] = (),
    fields: Sequence[str] = (),
    marginal: tuple[int, ...] = (),
) -> View:
    """View the marginal on two axes, if they are given or this is a density with more. Otherwise view slices."""
    if marginal or (solution.formulation.kind.is_density and solution.problem.box.dimension > 2 and not fixed):
        return marginals.MarginalView(solution, folder, {}, times, fields, marginal or (0, 1))
    return vectors.facing_the_vector(View(solution, folder, fixed or {}, times, fields))


def figure_of(kind: str, view: View) -> Figure | None:
    """Draw one of KINDS, with the problem's units, and what was run as a footnote."""
    if (figure := KINDS[kind](view)) is None:
        return None
    figure.supxlabel(view.footnote, x=0.99, ha="right", fontsize=6, color="0.45", parse_math=False)
    return with_units(figure, view.units)


def save(figure: Figure, path: Path) -> Path:
    """Write a figure, whole or not at all."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if layout := figure.get_layout_engine():  # Left to savefig, this would take a whole drawing more.
        layout.execute(figure)
        figure.set_layout_engine(None)
    with written_whole(path) as scratch:
        figure.savefig(scratch, dpi=DPI)
    return path


def file_names(kinds: Sequence[str], several: bool = False) -> list[str]:
    """Return the files that `draw`, or for several runs `compare`, may write."""
    if several:
        return ["comparison.png", "comparison_history.png"]
    return [FILES[kind] for kind in kinds]


def draw(view: View, kinds: Sequence[str], folder: Path) -> list[Path]:
    """Draw figures of one run into a folder: any of FILES that apply to it."""
    written = []
    for kind, name in zip(kinds, file_names(kinds), strict=True):
        if kind == "animation" and view.moves and (own := view.in_space):
            written.append(motion.save_animation(own, folder / name))
        elif kind == "body" and body.has_body(view):
            written.append(body.save_body(view, folder / name))
        elif kind in KINDS and (figure := figure_of(kind, view)) is not None:
            written.append(save(figure, folder / name))
    return written


def compare(views: Sequence[View], folder: Path) -> list[Path]:
    """Draw several runs side by side."""
    comparison = with_units(fields.comparison_figure(views), views[0].units)
    drawn = zip((comparison, history.history_figure(views)), file_names((), True), strict=True)
    return [save(figure, folder / name) for figure, name in drawn if figure is not None]
