"""Training history, with its phases."""

import itertools
from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lightning_pmsm.errors import InputError
from lightning_pmsm.results.figures.drawing import panels
from lightning_pmsm.results.figures.view import View

_Rows = list[dict[str, str]]
_SHADES = {"initial": "#e3ecf7", "extension": "#fdf1dc", "iteration": "#fdf1dc", "refinement": "#e4f3e2"}


def _series(rows: _Rows, key: str) -> tuple[list[float], list[float]]:
    try:
        return [float(row["step"]) for row in rows if key in row], [float(row[key]) for row in rows if key in row]
    except (KeyError, ValueError):
        raise InputError(f"metrics.csv: a cell under 'step' or '{key}' is not a number") from None


def _shade_stages(grid: Sequence[Axes], rows: _Rows) -> None:
    start, named = 0.0, set()
    for stage, group in itertools.groupby(rows, key=lambda row: row.get("stage", "")):
        end = _series(list(group), "step")[0][-1]
        for axes in grid:
            label = stage if axes is grid[-1] and stage in _SHADES and stage not in named else None
            axes.axvspan(start, end, color=_SHADES.get(stage, "white"), zorder=0, linewidth=0, label=label)
        start = end
        named.add(stage)


def history_figure(views: Sequence[View]) -> Figure | None:
    """Draw losses, errors and the time reached or the rows, by step: by term for one run, by run for several."""
    logged = (view.folder.read_metrics() if view.folder else [] for view in views)
    histories = [[row for row in rows if row.get("network") == "solution"] for rows in logged]
    if not any(histories):
        return None
    single, progress = len(views) == 1, "time_reached" if views[0].solution.formulation.course.marches else "rows"
    figure, ((losses, errors, reached),) = panels(1, 3, views[0].title if single else "Training history", 2.9, 2.7)
    for k, (view, rows) in enumerate(zip(views, histories, strict=True)):
        run = {} if single else {"color": f"C{k}"}
        terms = sorted({key for row in rows for key in row if key.startswith("loss/")}) if single else ["loss"]
        for key in terms:
            losses.semilogy(*_series(rows, key), linewidth=1, label=key[5:] if single else None, **run)
        for key, label, style in (("error_estimate", "estimate", ".--"), ("rel_l2", "relative L2", "-")):
            if any(key in row for row in rows):
                errors.semilogy(*_series(rows, key), style, label=None if k else label, **run)
        name = None if single else view.name
        reached.step(*_series(rows, progress), where="pre", label=name, **run)
    if single:
        _shade_stages((losses, errors, reached), histories[0])
    for axes, label in ((losses, "loss"), (errors, "error on held-out points"), (reached, progress.replace("_", " "))):
        axes.set(xlabel="step", ylabel=label, xlim=(0, None))
        axes.minorticks_off()  # They take longer to draw than all the rest.
        axes.locator_params("x", nbins=4)
        if axes.get_legend_handles_labels()[1]:
            for text in axes.legend(fontsize=8).get_texts():
                text.set_parse_math(False)
    return figure
