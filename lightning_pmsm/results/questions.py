"""Outputs of a solution, and studies, optima and calibrations over its ranges."""

import math
import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from lightning_pmsm.errors import InputError, located, shorten, unknown
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.outputs.errors import Measurer
from lightning_pmsm.outputs.extent import in_words, warn_of_outside
from lightning_pmsm.outputs.places import Places
from lightning_pmsm.outputs.study import Study
from lightning_pmsm.problem.outputs.functionals import Output, Place
from lightning_pmsm.problem.outputs.parser import OutputParser
from lightning_pmsm.problem.ranges import Range
from lightning_pmsm.problem.sensors import sensors_in
from lightning_pmsm.results.evaluator import Evaluator
from lightning_pmsm.sampling.counts import checked_count, require_room
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.tables.arrays import Array

if TYPE_CHECKING:
    from lightning_pmsm.results.calibration import Calibration

_MOST_STUDIES, _MOST_SETTINGS, _MOST_DRAWS, _LAST_SEED = 1000, 10**8, 10**6, 2**63 - 1


class Questions(Evaluator):
    """A solution that answers for outputs. A `name` is that of one of the problem's outputs, or a new formula."""

    def output(self, name: str, /, **values: ArrayLike) -> NDArray[Any]:
        """Return an output, broadcast over the values of its variables. It is complex if its formula is.

        It is NaN outside the solution, unless `extrapolate=True` is given too.
        """
        real, *imaginary = self._answers(name, values, Measurer.values)
        return np.asarray(real + 1j * imaginary[0]) if imaginary else real

    def output_error(self, name: str, /, **values: ArrayLike) -> Array:
        """Return the estimated absolute error of what `output` gives. It is infinite where it is not known."""
        parts = self._answers(name, values, lambda measurer, places: measurer.errors(places, measurer.values(places)))
        return np.asarray(np.hypot(*parts)) if len(parts) > 1 else parts[0]

    def _answers(
        self, name: str, values: dict[str, ArrayLike], ask: Callable[[Measurer, Places], Tensor]
    ) -> list[Array]:
        """Ask each part of an output at the places that lie within the solution."""
        extrapolate, counts = self._extrapolates(values), Counter[str]()
        measurers = self.measurers(name, extrapolate)
        places, shape = self._places(joined_output(measurers), values)
        rows, answers = torch.arange(places.count), np.full((len(measurers), places.count), np.nan)
        if not extrapolate:
            named = name in self.family.problem.output_names
            for fixed in [{}] if named else [{}, *_fixed_places(measurers[0].output)]:
                columns = {key: torch.full((len(rows),), x, dtype=torch.float64) for key, x in fixed.items()}
                rows = rows[~self.extent.excludes({**places[rows].values, **columns}, len(rows), counts)]
        if len(rows):
            answers[:, rows.numpy()] = [ask(measurer, places[rows]).numpy() for measurer in measurers]
        for words in measurers[0].nodes.lacking:
            counts[words] = int(np.isnan(answers[0, rows.numpy()]).sum())
        warn_of_outside(+counts, places.count, stacklevel=3)
        return [part.reshape(shape) for part in answers]

    def _extrapolates(self, values: dict[str, Any]) -> bool:
        """Take the option `extrapolate` from among the values of coordinates, unless one has that name."""
        return "extrapolate" not in self.problem.coordinates and bool(values.pop("extrapolate", False))

    def study(self, name: str, settings: int | None = None, /, **values: ArrayLike) -> dict[str, Any]:
        """Return an output's statistics and Sobol's indices over the ranges that get no value.

        It takes at least so many `settings`, or else as many as are cheap. Arrays of values give arrays of results.
        """
        studies, shape = self.studies(name, settings, values)
        results = [study.summary() for study in studies]
        if undefined := max(result["undefined"] for result in results):
            warnings.warn(
                f"{shorten(name)} is undefined at {undefined:.1%} of the settings, which are left out", stacklevel=2
            )
        return _stacked(results, shape) if shape else results[0]

    def optimize(
        self, name: str, /, subject_to: str | Sequence[str] = (), maximize: bool = False, **values: float
    ) -> dict[str, Any]:
        """Return the `setting` of the ranges without a value that makes an output least, with its `value` and `error`.

        `subject_to` lists comparisons of outputs or formulas, such as "mass < 2". docs/outputs.md has the other keys.
        """
        from lightning_pmsm.results.optimum import Design, constraints_in, require_numbers  # It loads SciPy's solvers.

        if not isinstance(maximize, bool | np.bool_):
            raise InputError(f"maximize is True or False, not {shorten(maximize)}; the output to optimize comes first")
        for key, value in values.items():
            if key not in self.problem.coordinates:
                raise unknown("range or variable", key, self.problem.coordinates)
            if _finite(key, value).ndim:
                raise InputError(f"{key} takes one value; optimize once for each")
        ranges, held = Box(tuple(r.axis for r in self._open_ranges(set(values)))), self.setting | values
        self._require_known(Places(1, {key: torch.tensor([float(x)], dtype=torch.float64) for key, x in held.items()}))
        design = Design(name, maximize, constraints_in(subject_to), ranges, held, self.measurer)
        require_numbers(design, [key for key in values if key not in self.problem.box.range_names])
        found = design.optimum()
        for doubt in found["doubts"]:
            warnings.warn(doubt, stacklevel=2)
        return found

    def calibrate(self, data: Any = None, *, draws: int = 500, seed: int = 0) -> "Calibration":
        """Return the posterior of the ranges, given `data` as a problem takes them, or else the problem's own."""
        from lightning_pmsm.results.calibration import calibration_of  # It loads Pyro.

        counts = checked_count("draws", draws, 40, _MOST_DRAWS), checked_count("seed", seed, 0, _LAST_SEED)
        problem = self.family.problem
        with located("data"):
            sensors = problem.sensors if data is None else sensors_in(problem, data)
        if not sensors:
            raise InputError("there are no measurements; give a table, or add data to the problem")
        wanted = {name for s in sensors.values() for name in s.output.variables if name not in s.places}
        known = {name for s in sensors.values() for name in s.places} - wanted
        for sensor in sensors.values():
            with located(shorten(sensor.name)):
                self._require_known(Places(len(sensor.values), {n: v for n, v in sensor.places.items() if n == "t"}))
        measurers = [self.family.measurer_of(sensor.output) for sensor in sensors.values()]
        return calibration_of(self._open_ranges(known), self.setting, list(sensors.values()), measurers, *counts)

    def measurer(self, name: str) -> Measurer:
        """Return what computes a real output."""
        measurer, *others = self.measurers(name)
        if others:
            raise InputError(f"'{shorten(name)}' is complex; take re(...), im(...), abs(...) or arg(...) of it")
        return measurer

    def measurers(self, name: str, extrapolate: bool = False) -> list[Measurer]:
        """Return what computes an output, or each of the two parts of a complex one."""
        problem = self.family.problem
        if not isinstance(name, str):
            raise InputError(f"give an output's name or a formula, not {shorten(name)}")
        if name in problem.named_outputs:
            return [self.family.measurer_of(problem.named_outputs[name], extrapolate)]
        if name.isidentifier() and "_" not in name and name not in (*problem.names, *problem.output_names):
            raise unknown("output", name, [*problem.named_outputs, *problem.outputs])
        with located(shorten(name)):
            return [self.family.measurer_of(part, extrapolate) for part in OutputParser(problem).parts_of(name)]

    def studies(
        self, name: str, settings: int | None, values: Mapping[str, ArrayLike]
    ) -> tuple[list[Study], tuple[int, ...]]:
        """Make a study for each combination of the values, and return them with the shape that those have."""
        measurer, ranges = self.measurer(name), self._open_ranges(set(values))
        places, shape = self._places(measurer.output, values, left_open=[entry.name for entry in ranges])
        if not 0 < places.count <= _MOST_STUDIES:
            raise InputError(f"give between 1 and {_MOST_STUDIES} values, since each is a study of its own")
        self._require_known(places)
        count = None if settings is None else checked_count("settings", settings, 1, _MOST_SETTINGS)
        total = places.count * (count or 0)  # They may be rounded up to twice as many, and are held in three forms.
        require_room(f"a study of {total:,} settings", 6 * total * len(self.problem.coordinates))
        rows = ({key: column[k].item() for key, column in places.values.items()} for k in range(places.count))
        return [Study.of(self.measurer(name), ranges, held, count, 1 / places.count) for held in rows], shape

    def _open_ranges(self, given: set[str]) -> list[Range]:
        if not (ranges := [entry for entry in self.problem.ranges if entry.name not in given]):
            reason = "every range has been given a value" if self.family.problem.ranges else "the problem has no ranges"
            raise InputError(f"{reason}; leave at least one parameter open under ranges")
        return ranges

    def _places(
        self, output: Output, values: Mapping[str, ArrayLike], left_open: list[str] | None = None
    ) -> tuple[Places, tuple[int, ...]]:
        """Check and broadcast the values of an output's variables. One for another coordinate is broadcast too."""
        for name in values:
            if name not in self.problem.coordinates:
                raise unknown("variable", name, [name for name in output.variables if name not in self.setting])
        if lacking := [name for name in output.variables if name not in (*values, *self.setting, *(left_open or ()))]:
            raise InputError(f"'{shorten(output.text)}' depends on {', '.join(lacking)}; give {lacking[0]} a value")
        if unused := [name for name in values if name not in (*output.variables, *self.problem.box.range_names)]:
            raise InputError(f"'{shorten(output.text)}' does not depend on {unused[0]}; leave that value out")
        arrays = {name: _finite(name, given) for name, given in values.items()}
        try:
            shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
        except ValueError:
            shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
            raise InputError(f"the values cannot be broadcast together: {shapes}") from None
        count = math.prod(shape)
        require_room(f"an array of {count:,} values", 2 * count * (len(self.problem.coordinates) + 1))
        columns = {name: np.broadcast_to(a, shape).flatten() for name, a in (arrays | self.setting).items()}
        return Places(count, {name: torch.from_numpy(column).double() for name, column in columns.items()}), shape

    def _require_known(self, places: Places) -> None:
        held = {name: torch.full((places.count,), value, dtype=torch.float64) for name, value in self.setting.items()}
        if self.extent.excludes({**held, **places.values}, places.count, counts := Counter[str]()).any():
            raise InputError(f"{in_words(counts, places.count)}. The solution is not known there; leave them out")


def joined_output(measurers: Sequence[Measurer]) -> Output:
    """Return the first part of an output, with the variables of all its parts."""
    variables = dict.fromkeys(name for measurer in measurers for name in measurer.output.variables)
    return replace(measurers[0].output, variables=tuple(variables))


def _fixed_places(output: Output) -> list[dict[str, float]]:
    """Return the coordinates at which a formula reads the fields directly, as x = 1 in u(x=1)."""
    found = (output.functionals[name] for name, _ in algebra.jets_in([output.expression], list(output.functionals)))
    places = (f for f in found if isinstance(f, Place) and replace(output, expression=f.inner).is_local)
    return [{name: float(value) for name, value in place.values if value.is_number} for place in places]


def _finite(name: str, given: ArrayLike) -> Array:
    try:
        array = np.asarray(given)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "fiu" or not np.isfinite(array).all():
        raise InputError(f"{name} must be a finite number or an array of them, not {shorten(given)}")
    return array.astype(float)


def _stacked(results: list[Any], shape: tuple[int, ...]) -> Any:
    """Turn a list of like dictionaries into one with arrays in place of the numbers."""
    if isinstance(results[0], dict):
        return {key: _stacked([result[key] for result in results], shape) for key in results[0]}
    return np.reshape(results, shape)
