"""The Solution that users hold: an evaluator that also gives figures, labelled grids and single settings."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from lightning_pmsm import __version__
from lightning_pmsm.errors import InputError, located, unknown
from lightning_pmsm.estimation.measurement import Spectrum
from lightning_pmsm.estimation.wording import in_words
from lightning_pmsm.geometry.axes import Axis
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.networks.approximation import approximation
from lightning_pmsm.networks.at_setting import AtSetting
from lightning_pmsm.networks.piecewise import Piecewise
from lightning_pmsm.outputs.extent import OutsideDomainWarning, beyond_ends, range_words
from lightning_pmsm.problem.setting import at_setting, columns_of
from lightning_pmsm.results import choices
from lightning_pmsm.results.folder import RunFolder
from lightning_pmsm.results.formulas import scalars_of
from lightning_pmsm.results.free_ends import with_solved_ends
from lightning_pmsm.results.grid import grid_axes, mesh_points, spans_of
from lightning_pmsm.results.questions import Questions
from lightning_pmsm.results.simulation import simulated
from lightning_pmsm.symbolic.basis import Basis
from lightning_pmsm.symbolic.complex_numbers import is_complex
from lightning_pmsm.tables.arrays import Array

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

    from lightning_pmsm.results.figures.view import View

_COPIES = 2
"""On a grid, the points that a shape keeps, and their values, are held twice."""
_NEEDS = {
    "samples": "a run folder with samples.npz",
    "history": "a run folder with metrics.csv",
    "marginals": "a density on three or more axes, or marginal=(two axes)",
    "focus": "a focus in time, with an obstacle or with two or more axes",
    "error": "an exact solution, for a mode",
    "spectrum": "several eigenvalues, a complex one, or ranges",
    "paths": "a problem of control that `simulate` takes",
    "outputs": "a problem with outputs",
    "data": "a problem with data that it is fitted to",
}


class Solution(Questions):
    """A solved problem. Points are rows of its coordinates: the domain's, then any ranges, then any time.

    >>> solution.predict([[0.5, 0.25]]).round(1)  # `solution` is from the example of `solve`
    array([[0.8]])
    >>> solution.derivatives([[0.5, 0.25]], ["u_x", "u_t - 0.1*u_xx"]).shape
    (1, 2)
    >>> solution.simulate([[0.5, 0.25]], paths=3, steps=10)["states"].shape
    (1, 3, 11, 1)
    """

    def __repr__(self) -> str:
        return f"Solution({self.problem.name!r}, {', '.join(f'{k}={v}' for k, v in self.label.items())})"

    def at(self, /, **setting: float) -> Solution:
        """Return the solution with these ranges held at single values. Its points have no columns for them.

        Outside a range its values are NaN, unless `extrapolate=True` is given too.
        """
        extrapolate = self._extrapolates(setting)
        for name, value in setting.items():
            if name not in self.problem.box.range_names:
                raise unknown("range", name, self.problem.box.range_names)
            if choices.numbers(name, value).ndim:
                raise InputError(f"{name} takes one value; output and on_grid take several")
        values = {name: float(value) for name, value in setting.items()}
        held = () if extrapolate else tuple(axis for axis in self.problem.box.ranges if axis.name in values)
        if beyond := [a for a in held if beyond_ends(a, torch.tensor(values[a.name], dtype=torch.float64))]:
            words = ", and ".join(range_words(axis, values[axis.name]) for axis in beyond)
            warnings.warn(f"{words}, where the solution is not known", OutsideDomainWarning, stacklevel=2)
        return _AtSetting(cast(Solution, self.family), self.setting | values, (*self.held, *held)) if values else self

    @property
    def eigenvalues(self) -> NDArray[Any]:
        """The eigenvalues in their order, with multiples repeated. With ranges, `at` has to hold them all first."""
        spectrum, box = self._spectrum, self.problem.box
        if box.ranges:
            raise InputError(
                f"give every range a value first, as by at({box.range_names[0]}={self.problem.ranges[0].median:g})"
            )
        parts = np.array(spectrum.values)
        if self.setting:
            point, columns = box.points_with({}, 1), slice(len(self.problem.real_fields), None)
            parts = np.array(
                [self.mode(k).network.jets(point, Basis())[0, 0, columns].tolist() for k in range(len(parts))]
            )
            parts *= (
                np.nan if any(beyond_ends(axis, torch.tensor(self.setting[axis.name])) for axis in self.held) else 1
            )
        return parts[:, 0] if spectrum.is_real else parts[:, 0] + 1j * parts[:, 1]

    @property
    def eigenvalue_errors(self) -> Array:
        """Their estimated absolute errors. These are infinite if the verdict has found a flaw."""
        holds = self.summary.get("verdict", {}).get("estimate_holds", True)
        return np.array(self._spectrum.errors) + (0 if holds else np.inf)

    @property
    def _spectrum(self) -> Spectrum:
        if not self.measured or (spectrum := self.measured[-1].spectrum) is None:
            raise InputError("this problem has no eigenvalue, and so no modes")
        return spectrum

    def mode(self, index: int) -> Solution:
        """Return the solution that is one mode of an eigenvalue problem, counted from 0."""
        if not isinstance(index, Integral) or not 0 <= index < len(self._spectrum.values):
            raise InputError(f"the modes of this run are numbered from 0 to {len(self._spectrum.values) - 1}")
        family = cast(Solution, self.family)
        other = family.with_network(family.network.with_networks([family.network.at(None).mode(int(index))]))
        other.coarser = {k: (approximation(own).mode(int(index)), share) for k, (own, share) in family.coarser.items()}
        vars(other).pop("neighbours", None)
        other.label = other.label | {"mode": str(index)}
        return _AtSetting(other, self.setting, self.held) if self.setting else other

    def simulate(
        self, starts: ArrayLike, paths: int = 1, *, steps: int = 200, seed: int = 0, extrapolate: bool = False
    ) -> dict[str, Array]:
        """Follow the closed loop from n points to the time of the data; see docs/control.md.

        The result has `times` (n, steps + 1), `states` and `controls` (n, paths, steps + 1, ...), each start's mean
        `cost` (n,), and the standard error of that, `cost_error`. Without controls, the paths are the equation's own.
        """
        return simulated(self, starts, paths, steps, seed, extrapolate)

    def view(
        self,
        fixed: Mapping[str, float] | None = None,
        times: Sequence[float] = (),
        fields: Sequence[str] = (),
        marginal: tuple[int, ...] = (),
    ) -> View:
        """Choose what figures show. A range that is not `fixed` is at its median."""
        from lightning_pmsm.results import figures

        fixed = dict(fixed or {})
        shown = self.at(**{entry.name: fixed.pop(entry.name, entry.median) for entry in self.problem.ranges})
        view = figures.view_of(shown, RunFolder(self.run_dir) if self.run_dir else None, fixed, times, fields, marginal)
        count = self.problem.eigenvalue.count if self.problem.eigenvalue and "mode" not in self.label else 0
        return replace(view, modes=[shown.mode(k) for k in range(min(count, figures.modes.MOST_MODES))])

    def explore(self, field: str | Sequence[str] = ()) -> Any:
        """Return widgets for a notebook: a picture of the fields, with sliders for the time and the ranges."""
        from lightning_pmsm.results.figures.fields import instant_figure
        from lightning_pmsm.results.sliders import with_sliders

        problem, box = self.problem, self.problem.box
        fields = choices.checked_fields([field] if isinstance(field, str) else field, problem)
        axes, first = list(box.ranges), [entry.median for entry in problem.ranges]
        if box.space_dimension and problem.end_time is not None:
            axes, first = [box.axes[-1], *axes], [problem.end_time, *first]

        def draw(values: dict[str, float]) -> Figure:
            times = [values.pop("t")] if "t" in values else []
            return instant_figure(self.view(values, times, fields))

        return with_sliders(axes, first, draw)

    def plot(
        self,
        kind: str = "solution",
        *,
        times: ArrayLike | None = None,
        field: str | Sequence[str] = (),
        slice: Mapping[str, float] | None = None,
        marginal: Sequence[str] = (),
    ) -> Figure:
        """Draw a figure of `pmsm plot`, with the same choices. Nothing is written, and pyplot is left alone."""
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
        if (figure := figures.figure_of(kind, self.view(fixed, instants, fields, axes))) is None:
            raise InputError(f"the figure '{kind}' needs {_NEEDS[kind]}")
        return figure

    def on_grid(self, count: int = 101, names: str | Sequence[str] = (), /, **axes: ArrayLike) -> xarray.Dataset:
        """Evaluate the fields, or the `names` of `derivatives`, on a grid. They are NaN outside the solution.

        A coordinate takes the value or values that are given for it, or else `count` from end to end. One with a
        single value is no dimension. `extrapolate=True` gives the network's values everywhere.
        """
        try:
            import xarray
        except ImportError:
            raise InputError("on_grid needs xarray: pip install xarray h5netcdf h5py") from None
        problem, names = self.problem, [names] if isinstance(names, str) else names or self.problem.outputs
        scalars, extrapolate = dict(scalars_of(names, problem)), self._extrapolates(axes)
        names, are_complex = list(scalars), [*map(is_complex, scalars.values())]
        if taken := [name for name in names if name in problem.coordinates]:
            raise InputError(f"{taken[0]} is a coordinate, and is in the result already")
        groups: dict[tuple[str, ...], list[str]] = {}
        for name, scalar in scalars.items():
            groups.setdefault(problem.coordinates_of([scalar]), []).append(name)
        variables, coordinates, spans = {}, dict[str, Array](), spans_of(problem)
        for own, members in groups.items():
            room = _COPIES * len(members) * (1 + any(are_complex)) + len(problem.coordinates)
            held = {name: sum(spans[name]) / 2 for name in spans if name not in own}
            grid = grid_axes(spans, count, axes | held, room)
            coordinates |= {name: grid[name] for name in own}
            points, sizes = mesh_points(list(grid.values())), {name: len(row) for name, row in grid.items() if row.ndim}
            lies_on = [k for k, name in enumerate(problem.box.space_names) if name in own]
            kept = ~self.extent.removed(torch.from_numpy(points), lies_on).numpy() | extrapolate
            values = np.full((len(points), len(members)), np.nan, dtype=complex if any(are_complex) else float)
            values[kept] = self.derivatives(points[kept], members, extrapolate=extrapolate)
            for name, column in zip(members, values.T, strict=True):
                variables[name] = (
                    list(sizes),
                    (column if is_complex(scalars[name]) else column.real).reshape(tuple(sizes.values())),
                )
        return xarray.Dataset({name: variables[name] for name in names}, coordinates, self._attributes())

    def _attributes(self) -> dict[str, str | float]:
        """Describe what was run and how far to trust it, in types that NetCDF has."""
        attributes: dict[str, str | float] = {"problem": self.problem.name, "source": f"lightning-pmsm {__version__}"}
        verdict = self.summary.get("verdict", {})
        if "converged" in verdict:
            attributes["verdict"] = "converged" if verdict["converged"] else "not converged"
        if verdict.get("error_estimate") is not None:
            attributes["error_estimate"] = verdict["error_estimate"]
        return attributes | self.label | ({} if self.finished else {"verdict": "unfinished"})


def _held(whole: Piecewise, columns: Mapping[int, float]) -> Piecewise:
    if whole.unfolds:
        return Piecewise([AtSetting(whole, columns)], [])
    networks = [approximation(network).holding(columns) or AtSetting(network, columns) for network in whole.networks]
    return whole.with_networks(networks, whole.gauge and AtSetting(whole.gauge, columns))


class _AtSetting(Solution):
    """A solution over ranges, seen at a setting. Its formulas are the family's, so sensitivities stay."""

    def __init__(self, family: Solution, setting: dict[str, float], held: tuple[Axis, ...]) -> None:
        with located(in_words(setting)):
            self.problem, columns = at_setting(family.problem, setting), columns_of(family.problem, setting)
        self.formulation = replace(family.formulation, posed=self.problem)
        self.network = _held(family.network, columns)
        self.problem = with_solved_ends(self.problem, self.network)
        self.label, self.finished, self.reached = family.label, family.finished, family.reached
        self.measured, self.run_dir, self.summary = family.measured, family.run_dir, family.summary
        self.family, self.setting, self.held = family, setting, held

    def __repr__(self) -> str:
        return f"{super().__repr__()}.at({', '.join(f'{name}={value:g}' for name, value in self.setting.items())})"

    def with_network(self, network: Piecewise) -> Self:
        other = super().with_network(_held(network, columns_of(self.family.problem, self.setting)))
        other.family = self.family.with_network(network)
        return other

    def operator(self, formulas: Sequence[str], residual: bool = False) -> Operator:
        return self.family.operator(formulas, residual)

    def on_tensor(self, points: Tensor, operator: Operator) -> Tensor:
        if operator.scope.box.coordinates == self.problem.coordinates:
            return super().on_tensor(points, operator)
        return self.family.on_tensor(self.in_family(points), operator)

    def with_graph(self, points: Tensor, operator: Operator) -> Tensor:
        return self.family.with_graph(self.in_family(points), operator)
