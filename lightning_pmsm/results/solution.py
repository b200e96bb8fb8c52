"""The Solution that users hold: an evaluator that also gives figures and labelled grids."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from lightning_pmsm.errors import InputError, located, unknown
from lightning_pmsm.results import choices
from lightning_pmsm.results.dataset import as_dataset
from lightning_pmsm.results.evaluator import Evaluator
from lightning_pmsm.results.folder import RunFolder

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

_NEEDS = {
    "samples": "a run folder with samples.npz",
    "history": "a run folder with metrics.csv",
    "marginals": "a density on three or more axes, or marginal=(two axes)",
    "data": "a problem with data",
}


class Solution(Evaluator):
    """A solved problem. Points are rows of its coordinates: the domain's in their order, then any time."""

    def __repr__(self) -> str:
        return f"Solution({self.problem.name!r}, {', '.join(f'{k}={v}' for k, v in self.label.items())})"

    def plot(
        self,
        kind: str = "solution",
        *,
        times: ArrayLike | None = None,
        field: str | Sequence[str] = (),
        slice: Mapping[str, float] | None = None,
        marginal: Sequence[str] = (),
    ) -> Figure:
        """One of the figures of `pmsm plot`, with the same choices. Nothing is written, and pyplot is left alone."""
        from lightning_pmsm.results import figures

        problem = self.problem
        if kind not in figures.KINDS:
            raise unknown("kind", kind, figures.KINDS)
        if not isinstance(slice, Mapping | None):
            raise InputError("slice: give axes with their values, as in slice={'z': 0.5}")
        fields = choices.checked_fields([field] if isinstance(field, str) else field, problem)
        instants = [] if times is None else choices.numbers("times", times).ravel().tolist()
        with located("times"):
            instants = choices.checked_times(instants, problem, choices.MOST_TIMES_DRAWN)
        with located("slice"):
            fixed = choices.checked_slice(slice or {}, problem.box)
        with located("marginal"):
            axes = choices.checked_marginal(marginal, fixed, problem.box)
        folder = RunFolder(self.run_dir) if self.run_dir else None
        if (figure := figures.KINDS[kind](figures.view_of(self, folder, fixed, instants, fields, axes))) is None:
            raise InputError(f"the figure '{kind}' needs {_NEEDS[kind]}")
        return figure

    def on_grid(self, count: int = 101, names: str | Sequence[str] = (), /, **axes: ArrayLike) -> xarray.Dataset:
        """The fields, or the `names` of `derivatives`, on a grid. They are NaN in a region that is cut away.

        A coordinate takes the value or values that are given for it, or else `count` from end to end.
        """
        return as_dataset(self, count, [names] if isinstance(names, str) else names or self.problem.outputs, axes)
